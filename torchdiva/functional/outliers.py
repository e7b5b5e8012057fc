"""The few frames and bins that hold most of the energy: knocks and pops; offsets and rumble.

What is found here moves in steps, so it is a constant to autograd and yet the gradient is exact.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchdiva.functional.algebra import epsilon, select
from torchdiva.functional.frames import around, mean_where
from torchdiva.functional.kernels import Kernels

# A sound is sustained if it fills half of the frames within this share of a block to either side.
SUSTAIN = 1 / 8
# The loudest frames of speech stay within this factor of its loudest sustained power.
CREST = 5.0
# Speech fills at least so many bins, and its loudest are within this factor of the last of those.
WIDTH, RIDGE = 48, 4.0
# E|x|⁴ / (E|x|²)² is 1 for hum, 2 for rumble and 3 for drift. Speech pauses, and has more.
STEADY = 3.5
# But in half a block it need not pause. The limit is zero there, and rises until two blocks.
TELLING_BLOCKS = (0.5, 2)
# No voice reaches down to so many bins next to DC, so those need not be steady.
BELOW_VOICES = 3
# So many bins beside a tower may be its skirts, which are no louder than speech and yet hold none.
SKIRT = 8
# A tower is turned down once its power passes this share of that last bin's.
CEILING = 1 / 8


def find_transients(powers: Tensor, lengths: Tensor, block_frames: int) -> tuple[Tensor, Tensor]:
    """The frames that a transient fills, and all that it reaches, both (batch, frame).

    `powers`, (batch, measure, frame), are ways to measure a frame, any of which may show it.
    """
    reach = round(SUSTAIN * block_frames)
    sustained = around(powers, reach).median(-1).values.amax(-1, keepdim=True)
    # However brief each sound, what fills a fifth of the frames is the signal itself.
    ranks = torch.stack([lengths // 5, lengths // 2], -1)[:, None].expand(-1, powers.shape[1], -1)
    usual, middle = powers.sort(-1, descending=True).values.gather(-1, ranks).chunk(2, -1)
    level = torch.maximum(sustained, usual)
    excess = (powers / level.where(level > 0, math.inf)).amax(1)
    # It reaches the frames that overlap it, and those in which it dies away, but spares the pauses.
    peaks = around(excess > CREST, reach + 2)
    dies_away = peaks[..., : reach + 2].any(-1) & (powers > middle).any(1)
    reached = peaks[..., reach + 1 : reach + 4].any(-1) | dies_away
    return reached & (excess > 1), reached


@dataclass(frozen=True)
class Towers:
    """The steady bins that tower over the rest at a microphone.

    Attributes:
        index: The loudest bins, (batch, 1, loud, 1).
        found: Which of those are towers, in the same shape.
        hopeless: Which are so high that no filter finds speech in them.
        ceiling: The power that a tower may keep.
        counted: The frames to judge by, (batch, 1, 1, frame).
        limit: The kurtosis below which so many frames show a bin to be steady.
        spectrum_gains: Those of `gains` for the microphone itself.
    """

    index: Tensor
    found: Tensor
    hopeless: Tensor
    ceiling: Tensor
    counted: Tensor
    limit: Tensor
    spectrum_gains: Tensor | float = 1.0

    @staticmethod
    def of(power: Tensor, counted: Tensor, block_frames: int) -> "Towers":
        """From a microphone's power |x|², (batch, 1, freq, frame)."""
        loudest, index = mean_where(power, counted).topk(min(WIDTH, power.shape[2] // 4), 2)
        usual, courses = loudest[:, :, -1:] + epsilon(power) ** 2, _at(power, index)
        blocks, (fewest, enough) = counted.sum(-1, keepdim=True) / block_frames, TELLING_BLOCKS
        limit = STEADY * ((blocks - fewest) / (enough - fewest)).clamp(0, 1)
        peaks = _is_steady(courses, index, counted, limit) & (loudest > RIDGE * usual)
        found = (((index - index.mT).abs() <= SKIRT) & peaks.mT).any(-1, keepdim=True)
        hopeless = peaks & (loudest > RIDGE**2 * usual)
        towers = Towers(index, found, hopeless, CEILING * usual, counted, limit)
        return replace(towers, spectrum_gains=towers._gains(courses, power.shape[2]))

    def gains(self, filters: Tensor, x: Tensor, kernels: Kernels) -> Tensor:
        """For each bin, as scalars: below one where a tower is still there after the filters."""
        filters = select(filters.detach(), self.index[:, 0, :, 0], 2)
        return self._gains(kernels.power(filters, _at(x.detach(), self.index)), x.shape[2])

    def _gains(self, courses: Tensor, bins: int) -> Tensor:
        """They leave a tower as far below the ceiling as it was above it."""
        excess = (mean_where(courses, self.counted) / self.ceiling).clamp_min(1)
        stays = self.hopeless | self.found & _is_steady(
            courses, self.index, self.counted, self.limit
        )
        gains = (-excess.log2().ceil()).exp2().where(stays, 1)
        ones = gains.new_ones(*gains.shape[:2], bins, 1)
        return ones.scatter(2, self.index.expand_as(gains), gains)[..., None]


def _at(signal: Tensor, index: Tensor) -> Tensor:
    return signal.gather(2, index.expand(-1, signal.shape[1], -1, signal.shape[3]))


def _is_steady(courses: Tensor, index: Tensor, counted: Tensor, limit: Tensor) -> Tensor:
    unit = courses / (mean_where(courses, counted) + epsilon(courses) ** 2)
    return (mean_where(unit.square(), counted) < limit) | (index < BELOW_VOICES)
