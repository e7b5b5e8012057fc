"""The frames that a stream estimates its filter on.

A window that only slid would hold nothing of the talker after a pause, and the filter would turn to
whatever else is heard. So its first part takes in only frames in which the talker spoke.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdiva.functional.common.algebra import divide, squared
from torchdiva.functional.common.layout import one_block
from torchdiva.functional.common.settings import DRY_SPEECH
from torchdiva.functional.live.parameters import WINDOW
from torchdiva.functional.preprocessing.observation import Observation
from torchdiva.kernels import ops
from torchdiva.kernels.blocks import Blocks


def recent_frames() -> int:
    return DRY_SPEECH.frames(WINDOW.recent_seconds)


@dataclass(frozen=True)
class Window:
    """Dereverberated frames of one item, (1, channel, freq, frame).

    Attributes:
        earlier: How many of them come before the recent ones.
    """

    x: Tensor
    earlier: int = 0

    @property
    def recent(self) -> int:
        return self.x.shape[-1] - self.earlier

    def with_new(self, frames: Tensor) -> "Window":
        return replace(self, x=torch.cat([self.x, frames], -1))

    def after(self, voice: Tensor) -> "Window":
        """With these frames first, which have unit power, at the power of the others."""
        peak = ops.peak(self.x, one_block(self.x, None))
        level = squared(divide(self.x, peak)).mean().sqrt() * peak
        return Window(torch.cat([voice * level, self.x], -1), self.earlier + voice.shape[-1])

    def observed(self, recent: Observation) -> Observation:
        """From what was found of the recent frames. The earlier ones were sound, or were mended."""
        health, before = recent.health, (self.earlier, 0)
        health = replace(
            health,
            faulty=pad(health.faulty, before),
            transient=pad(health.transient, before),
            counted=pad(health.counted, before, value=True),
        )
        lengths = recent.blocks.lengths + self.earlier
        blocks = Blocks.by_size(lengths, self.x, DRY_SPEECH.block_frames)
        # A channel that has died still sounds in older frames, and no filter may count on it.
        x = self.x if health.live.all() else self.x * health.live[..., None, None]
        return Observation(x, blocks, ops.peak(x, blocks), health, None)

    def making_room(self, count: int, spoken: Tensor, counted: Tensor) -> "Window":
        """For so many new frames, from the output's energy in each frame, and which count."""
        leaving = min(self.recent + count - recent_frames(), self.recent)
        if leaving <= 0:
            return self
        start, stop = self.earlier, self.earlier + leaving
        usual = WINDOW.spoken * spoken[:start].median() if start else 0
        seconds = leaving * DRY_SPEECH.hop_seconds
        kept = self.x[..., :start] * 10 ** (-WINDOW.fade_db_per_second * seconds / 20)
        if counted[start:stop].all() and spoken[start:stop].mean() > usual:
            kept = torch.cat([kept, self.x[..., start:stop]], -1)
            kept = kept[..., -DRY_SPEECH.frames(WINDOW.earlier_seconds) :]
        return Window(torch.cat([kept, self.x[..., stop:]], -1), kept.shape[-1])
