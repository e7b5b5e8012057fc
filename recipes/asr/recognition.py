"""`torchdiva.training.Recognition`, with a recogniser that a configuration describes."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from recipes.asr.pretrained import Pretrained
from recipes.asr.recognizer import Recognizer
from torchdiva import training
from torchdiva.nn.trained import storage


class Recognition(training.Recognition):
    """It also takes the recipe's own small recogniser, and finds either kind in a checkpoint.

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
        super().__init__(
            front_end,
            recognizer,
            learning_rate=front_end_learning_rate,
            recognizer_learning_rate=learning_rate,
        )
        if recognizer_from is not None:
            _take_weights(recognizer, recognizer_from)

    def forward(self, mixture: Tensor, lengths: Tensor | None = None) -> Any:
        return self.recognizer(self._voices(mixture, lengths)[:, 0], lengths)

    def setup(self, stage: str) -> None:
        super().setup(stage)
        is_new = isinstance(self.recognizer, Recognizer) and not self.recognizer.tokens
        if stage == "fit" and is_new:
            self.recognizer.learn_vocabulary(self.trainer.datamodule.transcripts())  # type: ignore[attr-defined]

    def transcribe(self, batch: training.Batch) -> list[str]:
        return self._words(self._voices(batch.mixture, batch.lengths), batch.lengths)

    def _check(self, recognizer: object) -> None:
        """The command line has checked its type."""

    def _loss(self, voices: Tensor, lengths: Tensor, texts: Sequence[str]) -> Tensor:
        return self.recognizer.training_loss(voices[:, 0], lengths, texts)

    def _words(self, voices: Tensor, lengths: Tensor | None) -> list[str]:
        return self.recognizer.transcribe(voices[:, 0], lengths)

    def _why_refused(self, text: str, seconds: float) -> str | None:
        is_pretrained = isinstance(self.recognizer, Pretrained)
        return self.recognizer.mono.why_untrainable(text, seconds) if is_pretrained else None

    def _normalize(self, text: str, said: str) -> str:
        return self.recognizer.normalize(text)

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
