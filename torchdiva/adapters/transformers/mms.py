"""Multilingual CTC models such as MMS, which have an adapter and a vocabulary for each language."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torchdiva.adapters.transformers.ctc import CTC
from torchdiva.adapters.transformers.languages import choose_code


class MMS(CTC):
    """It writes one language at a time, and cannot detect which is spoken."""

    @staticmethod
    def fits(model: Any, tokenizer: Any) -> bool:
        if not hasattr(model, "_get_adapters") or not getattr(tokenizer, "target_lang", None):
            return False
        return bool(getattr(model.config, "adapter_attn_dim", None))

    def language_code(self, language: str) -> str:
        return choose_code(language, self.tokenizer.vocab, self.model.name_or_path)

    def adopt(self, language: str | None) -> str | None:
        """The adapter that the model has is not read again, since it may have been fine-tuned."""
        wanted = language or self._language
        if wanted != self._language:
            self._load_adapter(wanted)
        if wanted != self.tokenizer.target_lang:
            self.tokenizer = copy.deepcopy(self.tokenizer)
            self.tokenizer.set_target_lang(wanted)
        return language

    @contextmanager
    def writing(self, language: str | None) -> Iterator[None]:
        if language in (None, self._language):
            yield
            return
        model, tokenizer, own = self.model, self.tokenizer, self._language
        head, size = model.lm_head, model.config.vocab_size
        kept = [(weight, weight.detach().clone()) for weight in model._get_adapters().values()]
        try:
            self.adopt(language)
            yield
        finally:
            self.tokenizer, model.target_lang = tokenizer, own
            model.lm_head, model.config.vocab_size = head, size
            for weight, values in kept:
                weight.data.copy_(values)

    @property
    def _language(self) -> str:
        """That of the adapter in the model."""
        return self.model.target_lang or self.tokenizer.target_lang

    def _load_adapter(self, language: str) -> None:
        try:
            self.model.load_adapter(language)
        except OSError as error:
            raise OSError(
                f"Cannot open adapter.{language}.safetensors of {self.model.name_or_path}. Put it "
                "in the model's folder, or run where Hugging Face can be reached."
            ) from error
