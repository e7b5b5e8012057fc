"""Front end and recogniser in one LightningModule."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn
from torchmetrics.text import WordErrorRate

from recipes.asr.pretrained import Pretrained
from recipes.asr.recognizer import Recognizer
from torchdiva.nn.trained import storage
from torchdiva.training import Batch
from torchdiva.training.optimizing import adamw_with_cosine
from torchdiva.training.stored import FrontEndModule


class Recognition(FrontEndModule):
    """Minimises the recogniser's loss, which is all that a front end learns from.

    Args:
        recognizer: It hears the front end's first output: a small one to train from scratch, or a
            pretrained one.
        front_end: Such as `FrontEnd`. None hears channel 0.
        recognizer_from: A checkpoint of this module, from which only the recogniser is taken.
        learning_rate: The recogniser's peak rate.
        front_end_learning_rate: The front end's. Zero freezes it.
    """

    def __init__(
        self,
        recognizer: Recognizer | Pretrained,
        *,
        front_end: nn.Module | None = None,
        recognizer_from: Path | None = None,
        learning_rate: float = 2e-3,
        front_end_learning_rate: float = 2e-4,
    ) -> None:
        super().__init__()
        self.recognizer, self.front_end = recognizer, front_end
        self.rates: dict[nn.Module, float] = {recognizer: learning_rate}
        if front_end is not None:
            self.rates[front_end.requires_grad_(front_end_learning_rate > 0)] = (
                front_end_learning_rate
            )
        if recognizer_from is not None:
            _take_weights(recognizer, recognizer_from)
        self.validation_wer, self.test_wer = WordErrorRate(), WordErrorRate()

    def forward(self, mixture: Tensor, lengths: Tensor) -> Any:
        return self.recognizer(self._voice(mixture, lengths), lengths)

    def setup(self, stage: str) -> None:
        if (
            stage == "fit"
            and isinstance(self.recognizer, Recognizer)
            and not self.recognizer.tokens
        ):
            self.recognizer.learn_vocabulary(self.trainer.datamodule.transcripts())  # type: ignore[attr-defined]

    def training_step(self, batch: Batch) -> Tensor:
        voice = self._voice(batch.mixture, batch.lengths)
        loss = self.recognizer.training_loss(voice, batch.lengths, transcripts(batch))
        self.log("loss", loss, prog_bar=True, batch_size=len(batch.names))
        return loss

    def validation_step(self, batch: Batch) -> None:
        self.validation_wer.update(*self._heard_and_said(batch))
        self.log("validation_wer", self.validation_wer, prog_bar=True)

    def test_step(self, batch: Batch) -> None:
        self.test_wer.update(*self._heard_and_said(batch))
        self.log("test_wer", self.test_wer)

    def predict_step(self, batch: Batch) -> dict[str, str]:
        return dict(zip(batch.names, self.transcribe(batch), strict=True))

    def transcribe(self, batch: Batch) -> list[str]:
        return self.recognizer.transcribe(self._voice(batch.mixture, batch.lengths), batch.lengths)

    def configure_optimizers(self) -> OptimizerLRScheduler:
        return adamw_with_cosine(self, self.rates)

    def _voice(self, mixture: Tensor, lengths: Tensor) -> Tensor:
        return (mixture if self.front_end is None else self.front_end(mixture, lengths))[:, 0]

    def _heard_and_said(self, batch: Batch) -> list[list[str]]:
        pair = self.transcribe(batch), transcripts(batch)
        return [[self.recognizer.normalize(text) for text in texts] for texts in pair]

    def _options(self) -> dict[str, Any]:
        names = "learning_rate", "front_end_learning_rate"
        return dict(zip(names, self.rates.values(), strict=False))

    @classmethod
    def _parts(cls, checkpoint: Any, origin: object) -> dict[str, Callable[[], Any]]:
        return super()._parts(checkpoint, origin) | {
            "recognizer": lambda: _stored_recognizer(checkpoint, origin)
        }


def load_recognizer(path: Path) -> Recognizer | Pretrained:
    """That of a checkpoint, whatever its size."""
    return _stored_recognizer(storage.read(path), path)


def _take_weights(recognizer: Recognizer | Pretrained, path: Path) -> None:
    if (stored := load_recognizer(path)).size != recognizer.size:
        raise ValueError(
            f"Expected a recogniser with {recognizer.size} in {path}, found {stored.size}."
        )
    recognizer.load_state_dict(stored.state_dict())


def _stored_recognizer(checkpoint: dict[str, Any], origin: object) -> Recognizer | Pretrained:
    state, prefix = checkpoint.get("state_dict", {}), "recognizer."
    if not (own := {k.removeprefix(prefix): v for k, v in state.items() if k.startswith(prefix)}):
        raise ValueError(f"Expected a checkpoint with a recogniser in {origin}, found none.")
    return (Recognizer if "exit.1.weight" in own else Pretrained).from_state_dict(own)


def transcripts(batch: Batch) -> list[str]:
    if not all(batch.texts):
        raise ValueError(
            f"Expected a transcript for {batch.names[batch.texts.index('')]}, found none. "
            f"Simulated scenes have one only with `seconds: null`, and recordings without `crop`."
        )
    return batch.texts
