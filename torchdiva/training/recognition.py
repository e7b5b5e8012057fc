"""Training a front end on what a recogniser makes of its output."""

import os
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.utilities import rank_zero_warn
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn
from torchmetrics import MeanMetric
from torchmetrics.text import WordErrorRate

from torchdiva.adapters.transformers import Recognizer
from torchdiva.training import word_errors
from torchdiva.training.batches import Batch
from torchdiva.training.loading import BatchData
from torchdiva.training.optimizing import adamw_with_cosine
from torchdiva.training.rooms import RATE
from torchdiva.training.stored import FrontEndModule, drop_frozen_weights, keep_absent_weights

_NO_TRANSCRIPT = (
    "it has no transcript (simulated scenes have one only with `seconds: null`, and recordings "
    "only if `crop` does not cut them)"
)
# A message names at most so many recordings for each reason.
_MOST_NAMED = 20


class Recognition(FrontEndModule):
    """Minimises a recogniser's loss, so that the front end learns from transcripts alone.

    It logs `loss`, `epoch_loss` and `validation_loss`, the share of wrong words as `validation_wer`
    and `test_wer`, and for TensorBoard some audio. What it cannot train on is named in a warning
    and left out: before the first step, if the data module is one of torchdiva's.

    Only weights that require a gradient are trained. A checkpoint lacks the recogniser's others.

    Args:
        front_end: A module from (mixture, lengths) to (batch, source, time), such as `FrontEnd`.
            The recogniser hears the first source. With None, it hears channel 0.
        recognizer: A name on Hugging Face or a folder, whose model stays frozen. To train it or its
            adapters too, pass `Recognizer(None, model)` of `torchdiva.adapters.transformers`.
        language: For a recogniser that is given by name, as for `Recognizer`.
        learning_rate: The peak of the front end's schedule. Zero freezes it.
        recognizer_learning_rate: The peak for what is not frozen of the recogniser.
    """

    _name: str | None = None

    def __init__(
        self,
        front_end: nn.Module | None,
        recognizer: str | Path | nn.Module,
        *,
        language: str | None = None,
        learning_rate: float = 2e-4,
        recognizer_learning_rate: float = 1e-5,
    ) -> None:
        super().__init__()
        if isinstance(recognizer, str | os.PathLike):
            self._name = os.fspath(recognizer)
            recognizer = Recognizer(None, recognizer, language=language, sample_rate=RATE)
        elif language is not None:
            raise ValueError("Expected language only beside a name. Give it to the Recognizer.")
        self._check(recognizer)
        self.recognizer: Any = recognizer
        self.front_end = front_end
        self.rates: dict[nn.Module, float] = {recognizer: recognizer_learning_rate}
        if front_end is not None:
            self.rates[front_end] = learning_rate
            if not learning_rate:
                front_end.requires_grad_(False)
        self.validation_loss = MeanMetric()
        self.validation_wer, self.test_wer = WordErrorRate(), WordErrorRate()
        self.register_state_dict_post_hook(partial(drop_frozen_weights, part="recognizer"))
        self.register_load_state_dict_pre_hook(partial(keep_absent_weights, part="recognizer"))

    def forward(self, mixture: Tensor, lengths: Tensor | None = None) -> list[str]:
        """The words of each item."""
        return self._words(self._voices(mixture, lengths), lengths)

    def setup(self, stage: str) -> None:
        """Names what cannot be trained on, and takes it out of the data."""
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        if stage != "fit" or not isinstance(data, BatchData):
            return
        for split, why in (("train", self._why_untrainable), ("validation", _why_unscorable)):
            reasons, kept = data._leave_out(split, why)
            if reasons and not kept:
                raise ValueError(
                    f"Expected something usable in {split}, found{list_reasons(reasons)}"
                )
            if reasons:
                rank_zero_warn(f"Leaving {len(reasons)} out of {split}:{list_reasons(reasons)}")

    def training_step(self, batch: Batch) -> Tensor:
        usable, reasons = self._trainable_items(batch)
        if reasons:
            warnings.warn(f"Leaving out of training:{list_reasons(reasons)}", stacklevel=1)
        if not usable:  # Other processes wait for this one's gradients.
            loss = 0 * torch.stack([p.sum() for p in self.parameters() if p.requires_grad]).sum()
        else:
            loss = self._loss_of(usable, self._voices(batch.mixture, batch.lengths), batch)
        self._log_loss(loss, batch)
        return loss

    def validation_step(self, batch: Batch) -> None:
        voices = self._voices(batch.mixture, batch.lengths)
        self.validation_wer.update(*self._heard_and_said(voices, batch))
        if usable := self._trainable_items(batch)[0]:
            self.validation_loss.update(self._loss_of(usable, voices, batch), len(usable))
        self.log("validation_wer", self.validation_wer, prog_bar=True)
        self.log("validation_loss", self.validation_loss)

    def test_step(self, batch: Batch) -> None:
        voices = self._voices(batch.mixture, batch.lengths)
        self.test_wer.update(*self._heard_and_said(voices, batch))
        self.log("test_wer", self.test_wer)

    def predict_step(self, batch: Batch) -> dict[str, str]:
        """Each recording's words, by name."""
        voices = self._voices(batch.mixture, batch.lengths)
        return dict(zip(batch.names, self._words(voices, batch.lengths), strict=True))

    def configure_optimizers(self) -> OptimizerLRScheduler:
        return adamw_with_cosine(self, self.rates)

    def _voices(self, mixture: Tensor, lengths: Tensor | None) -> Tensor:
        """(batch, 1, time)."""
        return (mixture if self.front_end is None else self.front_end(mixture, lengths))[:, :1]

    def _trainable_items(self, batch: Batch) -> tuple[list[int], dict[str, str]]:
        """Their places in the batch, and by name why the others are not."""
        found = [*map(self._why_refused, transcripts(batch), (batch.lengths / RATE).tolist())]
        usable = [place for place, reason in enumerate(found) if not reason]
        return usable, {name: why for name, why in zip(batch.names, found, strict=True) if why}

    def _loss_of(self, items: list[int], voices: Tensor, batch: Batch) -> Tensor:
        return self._loss(voices[items], batch.lengths[items], [batch.texts[n] for n in items])

    def _heard_and_said(self, voices: Tensor, batch: Batch) -> tuple[list[str], list[str]]:
        said = transcripts(batch)
        heard = self._words(voices, batch.lengths)
        return [*map(self._normalize, heard, said)], [*map(self._normalize, said, said)]

    def _why_untrainable(self, text: str, seconds: float) -> str | None:
        return _why_unscorable(text, seconds) or self._why_refused(text, seconds)

    # A subclass with another kind of recogniser replaces the next five.

    def _check(self, recognizer: object) -> None:
        if not isinstance(recognizer, Recognizer):
            raise TypeError(
                "Expected recognizer to be a name, a folder or `Recognizer(None, model)`, found "
                f"{type(recognizer).__name__}."
            )
        if recognizer.front_end is not None or recognizer.sample_rate != RATE:
            raise ValueError(
                f"Expected a Recognizer at {RATE} Hz with no front end of its own. Pass the front "
                "end to Recognition."
            )

    def _loss(self, voices: Tensor, lengths: Tensor, texts: Sequence[str]) -> Tensor:
        return self.recognizer(voices, lengths, texts)

    def _words(self, voices: Tensor, lengths: Tensor | None) -> list[str]:
        return self.recognizer.transcribe(voices, lengths)

    def _why_refused(self, text: str, seconds: float) -> str | None:
        return self.recognizer.why_untrainable(text, seconds)

    def _normalize(self, text: str, said: str) -> str:
        return word_errors.normalize_as(text, said, self.recognizer.language)

    def _options(self) -> dict[str, Any]:
        options: dict[str, Any] = {
            "learning_rate": self.rates.get(self.front_end, 0.0),
            "recognizer_learning_rate": self.rates[self.recognizer],
        }
        if self._name is not None:
            options |= {"recognizer": self._name, "language": self.recognizer.language}
        return options

    @classmethod
    def _parts(cls, checkpoint: Any, origin: object) -> dict[str, Callable[[], Any]]:
        def unnamed() -> None:
            raise ValueError(
                f"Expected the name of a recogniser in {origin}, found none. Pass the one that it "
                "was trained with as `recognizer`."
            )

        return super()._parts(checkpoint, origin) | {"recognizer": unnamed}


def transcripts(batch: Batch) -> list[str]:
    if not all(batch.texts):
        name = batch.names[batch.texts.index("")]
        raise ValueError(f"Expected a transcript for {name}, but {_NO_TRANSCRIPT}.")
    return batch.texts


def _why_unscorable(text: str, seconds: float) -> str | None:
    return None if text else _NO_TRANSCRIPT


def list_reasons(reasons: dict[str, str]) -> str:
    """A line for each reason, with the recordings that have it."""
    names: dict[str, list[str]] = {}
    for name, reason in reasons.items():
        names.setdefault(reason, []).append(name)
    lines = []
    for reason, all_named in names.items():
        more = len(all_named) - _MOST_NAMED
        named = ", ".join(all_named[:_MOST_NAMED]) + (f" and {more} more" if more > 0 else "")
        lines.append(f"\n  {named}: {reason}")
    return "".join(lines)
