"""The few bins that hold most of the energy, and no speech: rumble, and offsets that drift.

The gains here move in steps, so they are constants to autograd and yet the gradient is exact.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdiva.functional.common.algebra import epsilon, ramp, select
from torchdiva.functional.common.settings import Tuning
from torchdiva.functional.common.statistics import Mixture, variance
from torchdiva.functional.preprocessing.parameters import RUMBLE
from torchdiva.kernels import ops
from torchdiva.kernels.blocks import Blocks


@dataclass(frozen=True)
class Steadiness:
    """A test of whether the power of each of the loudest bins is too even for speech.

    Attributes:
        is_low: Which of those bins no voice reaches, (batch, 1, loud, 1).
        shares: The weights of two means, (batch, 1, 2, frame): over the frames to judge by, and
            over the quietest of them.
        kurtosis: The limit for so many frames.
    """

    is_low: Tensor
    shares: Tensor
    kurtosis: Tensor

    @staticmethod
    def of(courses: Tensor, index: Tensor, counted: Tensor, tuning: Tuning) -> "Steadiness":
        frames = counted.sum(-1, keepdim=True)
        evidence = ramp(frames, (RUMBLE.short.frames(tuning), RUMBLE.long.frames(tuning)))
        # The fainter half of these bins holds speech, whatever the rest holds.
        speech = courses[:, :, courses.shape[2] // 2 :]
        speech = speech / _means(speech, _shares(counted, courses))
        speech = speech.sum(2, keepdim=True).where(counted, math.inf)
        pauses = counted & (speech <= speech.sort(-1).values.gather(-1, frames // 5))
        kurtosis = RUMBLE.tone_kurtosis + (RUMBLE.kurtosis - RUMBLE.tone_kurtosis) * evidence
        shares = _shares(torch.cat([counted, pauses], 2), courses)
        return Steadiness(index < RUMBLE.dc_bins, shares, kurtosis)

    def __call__(self, courses: Tensor) -> tuple[Tensor, Tensor]:
        """Whether each is steady, and its mean."""
        mean, in_pauses = _means(courses, self.shares).chunk(2, -1)
        is_even = _means((courses / mean).square_(), self.shares[:, :, :1]) < self.kurtosis
        return is_even & (in_pauses > RUMBLE.persistence * mean) | self.is_low, mean


@dataclass(frozen=True)
class Rumble:
    """The steady bins that are far louder than speech at the reference microphone.

    It comes from all sides, so where no filter can cancel it, the bin is turned down.

    Attributes:
        index: The loudest bins, (batch, loud).
        x: The signals in those.
        found: Which of them rumble, or are the skirts of one that does.
        hopeless: Which are turned down whatever the filters make of them.
        ceiling: The power that a rumbling bin may keep.
        reference_gains: Those of `gains` for the microphone itself.
    """

    index: Tensor
    x: Tensor
    blocks: Blocks
    is_steady: Steadiness
    found: Tensor
    hopeless: Tensor
    ceiling: Tensor
    reference_gains: Tensor

    def gains(self, filters: Tensor) -> Tensor:
        """For each bin, as scalars: below one where the rumble is still there after the filters."""
        courses = ops.power(select(filters.detach(), self.index, 2), self.x, self.blocks)
        steady, mean = self.is_steady(courses)
        is_there = self.hopeless | self.found & steady
        return _lowered(mean, self.ceiling, is_there, self.index, filters.shape[2])


def find_rumble(
    mixture: Mixture, microphone: Tensor, counted: Tensor, tuning: Tuning
) -> Rumble | None:
    """In the frames that are `counted`, (batch, frame). None if there surely is none."""
    bins, spectrum = mixture.x.shape[2], variance(microphone, mixture.covariance.detach())
    index = spectrum.flatten(1).topk(min(RUMBLE.speech_bins, bins // 4)).indices
    x, places = ops.take_bins(mixture.x.detach(), index), index[:, None, :, None]
    courses = ops.power(select(microphone, index, 2), x, mixture.blocks)
    is_steady = Steadiness.of(courses, places, counted[:, None, None], tuning)
    steady, mean = is_steady(courses)
    usual = mean[:, :, -1:]
    peaks = steady & (mean > RUMBLE.speech_range * usual)
    if ops.is_surely_none(peaks):
        return None
    found = (((places - places.mT).abs() <= RUMBLE.skirt_bins) & peaks.mT).any(-1, keepdim=True)
    hopeless = peaks & (mean > RUMBLE.hopeless * usual)
    ceiling = RUMBLE.ceiling * usual
    gains = _lowered(mean, ceiling, hopeless | found & steady, index, bins)
    return Rumble(index, x, mixture.blocks, is_steady, found, hopeless, ceiling, gains)


def _lowered(mean: Tensor, ceiling: Tensor, rumbles: Tensor, index: Tensor, bins: int) -> Tensor:
    """Gains for all bins, which leave rumble as far below the ceiling as it was above it."""
    gains = (ceiling / mean).log2().floor().clamp_max(0).exp2().where(rumbles, 1)
    ones = gains.new_ones(*gains.shape[:2], bins, 1)
    return ones.scatter(2, index[:, None, :, None].expand_as(gains), gains)[..., None]


def _shares(flags: Tensor, like: Tensor) -> Tensor:
    return flags.to(like.dtype) / flags.sum(-1, keepdim=True).clamp_min(1)


def _means(courses: Tensor, shares: Tensor) -> Tensor:
    """One for each row of the shares, in place of the frames. They are never zero."""
    return (shares @ courses.mT).mT + epsilon(courses) ** 2
