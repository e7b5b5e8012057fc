"""The few bins that hold most of the energy, and no speech: rumble, and offsets that drift.

The gains here move in steps, so they are constants to autograd and yet the gradient is exact.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchdiva.functional.algebra import epsilon, select
from torchdiva.functional.frames import mean_where
from torchdiva.functional.kernels import Kernels

# Speech fills at least so many bins, and its loudest are within this factor of the last of those.
WIDTH, RIDGE = 48, 4.0
# At this factor, no filter finds speech in a bin.
HOPELESS = 100
# No voice reaches down to so many bins next to DC, so those need not be steady.
BELOW_VOICES = 3
# So many bins beside a tower may be its skirts, which are no louder than speech and yet hold none.
SKIRT = 8
# A tower is turned down once its power passes this share of the last bin's.
CEILING = 1 / 8
# E|x|⁴ / (E|x|²)² is 1 for hum, 2 for rumble and 3 for drift. Speech mostly has more.
KURTOSIS = 3.5
# But in half a block it need not pause. There only a tone is steady, and the limit then rises.
TELLING_BLOCKS, TONE = (0.5, 2), 1.3
# In the quietest fifth of the frames, a steady bin keeps this share of its mean power.
PERSISTENCE = 0.6


@dataclass(frozen=True)
class Steadiness:
    """A test of whether the power of each of the loudest bins is too even for speech.

    Attributes:
        index: Those bins, (batch, 1, loud, 1).
        counted: The frames to judge by, (batch, 1, 1, frame).
        pauses: The quietest of them.
        kurtosis: The limit for so many frames.
    """

    index: Tensor
    counted: Tensor
    pauses: Tensor
    kurtosis: Tensor

    @staticmethod
    def of(courses: Tensor, index: Tensor, counted: Tensor, block_frames: int) -> "Steadiness":
        frames, (fewest, enough) = counted.sum(-1, keepdim=True), TELLING_BLOCKS
        share = ((frames / block_frames - fewest) / (enough - fewest)).clamp(0, 1)
        # The fainter half of these bins holds speech, whatever towers over it.
        speech = _relative(courses[:, :, courses.shape[2] // 2 :], counted).sum(2, keepdim=True)
        speech = speech.where(counted, math.inf)
        pauses = counted & (speech <= speech.sort(-1).values.gather(-1, frames // 5))
        return Steadiness(index, counted, pauses, TONE + (KURTOSIS - TONE) * share)

    def __call__(self, courses: Tensor) -> Tensor:
        courses = _relative(courses, self.counted)
        is_even = mean_where(courses.square(), self.counted) < self.kurtosis
        persists = mean_where(courses, self.pauses) > PERSISTENCE
        return is_even & persists | (self.index < BELOW_VOICES)


@dataclass(frozen=True)
class Towers:
    """The steady bins that tower over the rest at a microphone.

    Attributes:
        found: Which of the loudest bins are towers or their skirts.
        hopeless: Which are turned down whatever the filters make of them.
        ceiling: The power that a tower may keep.
        spectrum_gains: Those of `gains` for the microphone itself.
    """

    is_steady: Steadiness
    found: Tensor
    hopeless: Tensor
    ceiling: Tensor
    spectrum_gains: Tensor | float = 1.0

    @staticmethod
    def of(power: Tensor, counted: Tensor, block_frames: int) -> "Towers":
        """From a microphone's power |x|², (batch, 1, freq, frame)."""
        loudest, index = mean_where(power, counted).topk(min(WIDTH, power.shape[2] // 4), 2)
        usual, courses = loudest[:, :, -1:] + epsilon(power) ** 2, _at(power, index)
        is_steady = Steadiness.of(courses, index, counted, block_frames)
        peaks = is_steady(courses) & (loudest > RIDGE * usual)
        found = (((index - index.mT).abs() <= SKIRT) & peaks.mT).any(-1, keepdim=True)
        towers = Towers(is_steady, found, peaks & (loudest > HOPELESS * usual), CEILING * usual)
        return replace(towers, spectrum_gains=towers._gains(courses, power.shape[2]))

    def gains(self, filters: Tensor, x: Tensor, kernels: Kernels) -> Tensor:
        """For each bin, as scalars: below one where a tower is still there after the filters."""
        index = self.is_steady.index
        filters = select(filters.detach(), index[:, 0, :, 0], 2)
        return self._gains(kernels.power(filters, _at(x.detach(), index)), x.shape[2])

    def _gains(self, courses: Tensor, bins: int) -> Tensor:
        """They leave a tower as far below the ceiling as it was above it."""
        excess = (mean_where(courses, self.is_steady.counted) / self.ceiling).clamp_min(1)
        stays = self.hopeless | self.found & self.is_steady(courses)
        gains = (-excess.log2().ceil()).exp2().where(stays, 1)
        ones = torch.ones_like(gains[:, :, :1]).repeat(1, 1, bins, 1)
        return ones.scatter(2, self.is_steady.index.expand_as(gains), gains)[..., None]


def _at(signal: Tensor, index: Tensor) -> Tensor:
    return signal.gather(2, index.expand(-1, signal.shape[1], -1, signal.shape[3]))


def _relative(courses: Tensor, counted: Tensor) -> Tensor:
    return courses / (mean_where(courses, counted) + epsilon(courses) ** 2)
