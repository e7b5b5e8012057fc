"""CTC models that hear the waveform, such as wav2vec 2.0, HuBERT and WavLM."""

import unicodedata
import warnings
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from torchdiva.adapters.transformers.back_end import BackEnd
from torchdiva.adapters.transformers.phrases import Phrase

# Shorter audio is padded: the convolutions need 25 ms, and the masks of training 0.2 s.
_MIN_SECONDS = 0.25
# The library's own, under the root of the variance.
_EPSILON = 1e-7
# A silence of so many seconds ends a phrase. Less gives subtitles of a word or two.
_PHRASE_GAP = 0.4


class CTC(BackEnd):
    """Each item is heard alone, since the group norm of the base models would count padding."""

    def __init__(self, model: Any, extractor: Any, tokenizer: Any) -> None:
        super().__init__()
        if type(extractor).__name__ != "Wav2Vec2FeatureExtractor":
            raise ValueError(
                f"Expected a CTC model that hears the waveform, found {model.name_or_path} with a "
                f"{type(extractor).__name__}."
            )
        self.model, self.tokenizer = model, tokenizer
        self.sample_rate: int = extractor.sampling_rate
        self._normalizes: bool = extractor.do_normalize
        # One transcript that is too long for its audio would turn every weight into NaN.
        model.config.ctc_zero_infinity = True
        # The usual way to fine-tune. In training, the encoder also fails on input with a gradient.
        model.freeze_feature_encoder()

    def language_code(self, language: str) -> str | None:
        warnings.warn(
            f"{self.model.name_or_path} writes the language that it was trained on, so "
            f"{language!r} has no effect.",
            stacklevel=4,
        )
        return None

    def features(self, voice: Tensor) -> Tensor:
        """From (time,) to the same."""
        voice = nn.functional.pad(
            voice, (0, max(int(_MIN_SECONDS * self.sample_rate) - len(voice), 0))
        )
        if not self._normalizes:
            return voice
        return (voice - voice.mean()) / (voice.var(correction=0) + _EPSILON).sqrt()

    def loss(self, voices: Sequence[Tensor], texts: Sequence[str], language: str | None) -> Tensor:
        losses = []
        for voice, text in zip(voices, texts, strict=True):
            labels, unknown = self._labels(text)
            if unknown:
                warnings.warn(
                    f"{self.model.name_or_path} cannot write {unknown}, which the loss leaves "
                    "out. Spell numbers as words.",
                    stacklevel=2,
                )
            # The library cannot take an empty row of labels, but ignores this one.
            targets = torch.tensor([labels or [-100]], device=voice.device)
            losses.append(self.model(self._input(voice), labels=targets).loss)
        total = torch.stack(losses).sum()
        return total / len(losses) if self.model.config.ctc_loss_reduction == "mean" else total

    def why_untrainable(self, text: str, samples: int | None, language: str | None) -> str | None:
        labels, unknown = self._labels(text)
        if unknown:
            return f"the recogniser cannot write {unknown}"
        if samples is None:
            return None
        samples = max(samples, int(_MIN_SECONDS * self.sample_rate))
        frames = int(self.model._get_feat_extract_output_lengths(torch.tensor(samples)))
        # A blank must part two of the same.
        needed = len(labels) + sum(first == second for first, second in pairwise(labels))
        if needed > frames:
            return f"the transcript needs {needed} frames, and the audio has {frames}"
        return None

    def decode(self, voice: Tensor, language: str | None) -> list[Phrase]:
        """The best token of each frame, with no language model."""
        path = self.model(self._input(voice)).logits[0].argmax(-1).tolist()
        frame = len(voice) / self.sample_rate / len(path)
        phrases: list[Phrase] = []
        for word in self.tokenizer.decode(path, output_word_offsets=True).word_offsets:
            start, end = (frame * int(word[key]) for key in ("start_offset", "end_offset"))
            if phrases and start - phrases[-1].end < _PHRASE_GAP:
                phrases[-1] = Phrase(phrases[-1].start, end, f"{phrases[-1].text} {word['word']}")
            else:
                phrases.append(Phrase(start, end, word["word"]))
        return phrases

    def _input(self, voice: Tensor) -> Tensor:
        return self.features(voice)[None].to(self.model.dtype)

    def _labels(self, text: str) -> tuple[list[int], str]:
        """In the model's case, without accents or punctuation that it lacks; and what is lost."""
        alphabet = self.tokenizer.get_vocab()
        letters, unknown = [], set()
        for letter in unicodedata.normalize("NFC", text).replace("’", "'"):
            plain = unicodedata.normalize("NFD", letter)[0]
            forms = (f for x in (letter, plain) for f in (x, x.upper(), x.lower()))
            known = next((form for form in forms if all(c in alphabet for c in form)), None)
            letters.append(known or " ")
            if known is None and letter.isalnum():
                unknown.add(letter)
        spelled = " ".join("".join(letters).split())
        return self.tokenizer(spelled).input_ids, " ".join(sorted(unknown))
