"""Whisper or a CTC model from Hugging Face, as the recipe's recogniser."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn

from torchdiva.adapters.transformers import Recognizer
from torchdiva.training import stored, word_errors
from torchdiva.training.rooms import RATE

# Pickles name them here.
_drop_weights, _keep_absent_weights = stored.drop_frozen_weights, stored.keep_absent_weights


class Pretrained(nn.Module):
    """A checkpoint holds its name, and its weights only if they were trained.

    Args:
        name: On Hugging Face, or a folder.
        language: For Whisper. None detects it in each utterance. Words are scored by the rules
            for English unless another is named.
        frozen: Train only the front end.
    """

    def __init__(self, name: str, *, language: str | None = None, frozen: bool = True) -> None:
        super().__init__()
        self.name = name
        self.mono = Recognizer(None, name, language=language, frozen=frozen, sample_rate=RATE)
        self.register_state_dict_post_hook(_drop_weights)
        self.register_load_state_dict_pre_hook(_keep_absent_weights)

    @classmethod
    def from_state_dict(cls, state: dict[str, Any]) -> "Pretrained":
        recognizer = cls(**state["_extra_state"])
        recognizer.load_state_dict(state)
        return recognizer

    @property
    def size(self) -> dict[str, str]:
        return {"name": self.name}

    def forward(self, waveform: Tensor, lengths: Tensor) -> list[str]:
        """From (batch, time) to the words."""
        return self.mono.transcribe(waveform[:, None], lengths)

    def transcribe(self, waveform: Tensor, lengths: Tensor) -> list[str]:
        return self(waveform, lengths)

    def training_loss(self, waveform: Tensor, lengths: Tensor, texts: Sequence[str]) -> Tensor:
        return self.mono(waveform[:, None], lengths, texts)

    def normalize(self, text: str) -> str:
        return word_errors.normalize(text, self.mono.language or "en")

    def get_extra_state(self) -> dict[str, Any]:
        return {"name": self.name, "language": self.mono.language, "frozen": self.mono.frozen}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        """The configuration wins, so that a checkpoint can be tested with another recogniser."""
