"""A compact CTC recogniser for one channel."""

from collections.abc import Iterable, Sequence
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torchaudio import transforms

from torchdiva._utils import precision
from torchdiva.training.rooms import RATE

MELS = 40
HOP = 160
BLANK = 0
# 30 dB below the utterance's mean, a band is taken for silence, whatever a front end left in it.
FLOOR = 1e-3


class Recognizer(nn.Module):
    """Log-mel features, residual convolutions at 25 frames a second, and a score for each token.

    The vocabulary is part of the `state_dict`.

    Args:
        units: Whole words suit a small vocabulary, and characters any other.
        max_tokens: The size of the output, with the blank.
        width: The features of each frame.
        depth: The residual layers.
        dropout: After each of them.
    """

    def __init__(
        self,
        *,
        units: Literal["words", "characters"] = "words",
        max_tokens: int = 128,
        width: int = 160,
        depth: int = 6,
        dropout: float = 0.15,
    ) -> None:
        super().__init__()
        self.units, self.max_tokens, self.width = units, max_tokens, width
        self.tokens: list[str] = []
        self.mel = transforms.MelSpectrogram(RATE, 512, 400, HOP, n_mels=MELS, pad_mode="constant")
        self.augment = transforms.SpecAugment(2, 12, 2, 7, zero_masking=True)
        self.strides = nn.ModuleList(nn.Conv1d(size, width, 5, 2, 2) for size in (MELS, width))
        self.norms = nn.ModuleList(nn.LayerNorm(width) for _ in range(depth))
        self.layers = nn.ModuleList(
            nn.Conv1d(width, width, 5, padding="same", dilation=1 + i % 2) for i in range(depth)
        )
        self.dropout = nn.Dropout(dropout)
        self.exit = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, max_tokens))

    @classmethod
    def from_state_dict(cls, state: dict[str, Any]) -> "Recognizer":
        """The shapes of the weights tell the size."""
        max_tokens, width = state["exit.1.weight"].shape
        depth = sum(name.startswith("layers.") and name.endswith(".weight") for name in state)
        recognizer = cls(max_tokens=max_tokens, width=width, depth=depth)
        recognizer.load_state_dict(state)
        return recognizer

    @property
    def size(self) -> dict[str, int]:
        return {"max_tokens": self.max_tokens, "width": self.width, "depth": len(self.layers)}

    def forward(self, waveform: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """(batch, time) to log probabilities, (batch, frame, token), and the valid frames."""
        frames = lengths // HOP + 1
        hidden = self._features(waveform, frames)
        hidden = self.augment(hidden) if self.training else hidden
        for stride in self.strides:
            hidden, frames = stride(_unpadded(hidden, frames)).relu(), (frames + 1) // 2
        for norm, layer in zip(self.norms, self.layers, strict=True):
            hidden = hidden + self.dropout(layer(_unpadded(norm(hidden.mT).mT, frames)).relu())
        return self.exit(hidden.mT).float().log_softmax(-1), frames

    def transcribe(self, waveform: Tensor, lengths: Tensor) -> list[str]:
        return self.decode(*self(waveform, lengths))

    def training_loss(self, waveform: Tensor, lengths: Tensor, texts: Sequence[str]) -> Tensor:
        scores, frames = self(waveform, lengths)
        return self.loss(scores, frames, texts)

    def normalize(self, text: str) -> str:
        """For scoring. It writes as its transcripts do, so nothing has to change."""
        return text

    def learn_vocabulary(self, texts: Iterable[str]) -> None:
        tokens = sorted({token for text in texts for token in self._split(text)})
        if not 0 < len(tokens) < self.max_tokens:
            raise ValueError(
                f"Expected transcripts with 1 to {self.max_tokens - 1} different {self.units}, "
                f"found {len(tokens)}."
            )
        self.tokens = ["", *tokens]

    def loss(self, scores: Tensor, frames: Tensor, texts: Sequence[str]) -> Tensor:
        """CTC for each token. One that the vocabulary lacks is left out."""
        index = {token: i for i, token in enumerate(self.tokens)}
        labels = [[index[t] for t in self._split(text) if t in index] for text in texts]
        joined = torch.tensor([i for item in labels for i in item], device=scores.device)
        counts = torch.tensor([len(item) for item in labels])
        return nn.functional.ctc_loss(
            scores.transpose(0, 1), joined.long(), frames, counts, BLANK, zero_infinity=True
        )

    def decode(self, scores: Tensor, frames: Tensor) -> list[str]:
        """The best token of each frame, with no language model."""
        if not self.tokens:
            raise ValueError("Expected a trained recogniser. Name a checkpoint, or fit first.")
        paths = scores[..., : len(self.tokens)].argmax(-1)
        kept = (
            path[:n].unique_consecutive().tolist() for path, n in zip(paths, frames, strict=True)
        )
        glue = " " if self.units == "words" else ""
        return [glue.join(self.tokens[i] for i in path if i != BLANK) for path in kept]

    def get_extra_state(self) -> dict[str, Any]:
        return {"units": self.units, "tokens": self.tokens}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.units, self.tokens = state["units"], state["tokens"]

    def _features(self, waveform: Tensor, frames: Tensor) -> Tensor:
        def mean(values: Tensor) -> Tensor:
            return _unpadded(values, frames).sum(-1, keepdim=True) / frames[:, None, None]

        with precision.full(waveform.device):
            power = self.mel(waveform.float())
            levels = (power / (mean(power).mean(1, keepdim=True) + 1e-20) + FLOOR).log()
            return (levels - mean(levels)) / 2

    def _split(self, text: str) -> list[str]:
        return text.split() if self.units == "words" else list(text)


def _unpadded(values: Tensor, frames: Tensor) -> Tensor:
    return values * (torch.arange(values.shape[-1], device=values.device) < frames[:, None, None])
