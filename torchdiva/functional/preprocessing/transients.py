"""The few frames that hold most of the energy: knocks, pops and clicks."""

import math

import torch
from torch import Tensor

from torchdiva.functional.common.frames import OVERLAP, around
from torchdiva.functional.common.settings import Tuning
from torchdiva.functional.preprocessing.parameters import TRANSIENTS


def find(powers: Tensor, lengths: Tensor, tuning: Tuning) -> tuple[Tensor, Tensor]:
    """The frames that a strong transient fills, and all that any reaches, both (batch, frame).

    `powers`, (batch, measure, frame), are ways to measure a frame, any of which may show it.
    """
    reach, span = TRANSIENTS.sustain.frames(tuning), tuning.frames(TRANSIENTS.span_seconds)
    powers = around(powers, max(span - OVERLAP, 0) // 2).mean(-1)
    sustained = _median(around(powers, reach)).amax(-1, keepdim=True)
    # However brief each sound, what fills a fifth of the frames is the signal itself.
    ranks = torch.stack([lengths // 5, lengths // 2], -1)[:, None].expand(-1, powers.shape[1], -1)
    usual, middle = powers.sort(-1, descending=True).values.gather(-1, ranks).chunk(2, -1)
    level = torch.maximum(sustained, usual)
    excess = (powers / level.where(level > 0, math.inf)).amax(1)
    # It reaches the frames that overlap it, and those in which it dies away, but spares the pauses.
    peaks = around(excess > TRANSIENTS.crest, reach + 2)
    dies_away = peaks[..., : reach + 2].any(-1) & (powers > middle).any(1)
    reached = peaks[..., reach + 1 : reach + 4].any(-1) | dies_away
    return reached & (excess > 1) & around(excess > TRANSIENTS.foreign, reach).any(-1), reached


def _median(windows: Tensor) -> Tensor:
    """`median` itself raises on a GPU that is told to be deterministic."""
    return windows.topk(windows.shape[-1] // 2 + 1, sorted=False).values.amin(-1)
