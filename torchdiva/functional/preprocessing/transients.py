"""The few frames that hold most of the energy: knocks, pops and clicks."""

import math

import torch
from torch import Tensor

from torchdiva.functional.common.frames import around
from torchdiva.functional.preprocessing.dropouts import APART

# A sound is sustained if it fills half of the frames within this share of a block to either side.
SUSTAIN = 1 / 8
# The loudest frames of speech seldom pass this factor of its loudest sustained power.
CREST = 5.0
# Where they do, the filters still suit them. Past this factor, that is not to be expected.
FOREIGN = 15.0
# Short windows show sharper peaks, so they are averaged to spans of which so many fill a block.
SPANS = 12


def find(powers: Tensor, lengths: Tensor, block_frames: int) -> tuple[Tensor, Tensor]:
    """The frames that a strong transient fills, and all that any reaches, both (batch, frame).

    `powers`, (batch, measure, frame), are ways to measure a frame, any of which may show it.
    """
    reach = round(SUSTAIN * block_frames)
    powers = around(powers, max(block_frames // SPANS - APART, 0) // 2).mean(-1)
    sustained = _median(around(powers, reach)).amax(-1, keepdim=True)
    # However brief each sound, what fills a fifth of the frames is the signal itself.
    ranks = torch.stack([lengths // 5, lengths // 2], -1)[:, None].expand(-1, powers.shape[1], -1)
    usual, middle = powers.sort(-1, descending=True).values.gather(-1, ranks).chunk(2, -1)
    level = torch.maximum(sustained, usual)
    excess = (powers / level.where(level > 0, math.inf)).amax(1)
    # It reaches the frames that overlap it, and those in which it dies away, but spares the pauses.
    peaks = around(excess > CREST, reach + 2)
    dies_away = peaks[..., : reach + 2].any(-1) & (powers > middle).any(1)
    reached = peaks[..., reach + 1 : reach + 4].any(-1) | dies_away
    return reached & (excess > 1) & around(excess > FOREIGN, reach).any(-1), reached


def _median(windows: Tensor) -> Tensor:
    """`median` itself raises on a GPU that is told to be deterministic."""
    return windows.topk(windows.shape[-1] // 2 + 1, sorted=False).values.amin(-1)
