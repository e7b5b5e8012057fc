"""The few frames and bins that hold most of the energy: knocks and pops; offsets, hum and rumble.

The gains here move in steps, so that they are constants to autograd and yet the gradient is exact.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchdiva.functional.algebra import epsilon
from torchdiva.functional.frames import around, mean_where

# A sound is sustained if it fills half of the frames within this share of a block to either side.
SUSTAIN = 1 / 6
# The loudest frames of speech stay within this factor of its loudest sustained power.
CREST = 8.0
# Speech fills at least so many bins, and its loudest are within this factor of the last of those.
WIDTH, RIDGE = 48, 4.0
# E|x|⁴ / (E|x|²)² is 1 for hum, 2 for rumble and 3 for drift. Speech pauses, and has more.
STEADY = 3.5


def frame_gains(energy: Tensor, lengths: Tensor, block_frames: int) -> Tensor:
    """Gains that leave a transient as far below the loudest sustained energy as it was above it.

    At that energy it would still be the sparsest source, which is how the talker is told.
    """
    reach = round(SUSTAIN * block_frames)
    sustained = around(energy, reach).sort(-1).values[..., reach].amax(-1, keepdim=True)
    # However brief each sound, what fills a fifth of the frames is the signal itself.
    usual = energy.sort(-1, descending=True).values.gather(-1, lengths[:, None, None] // 5)
    level = torch.maximum(sustained, usual)
    excess = energy / level.where(level > 0, torch.inf)
    # The frames that overlap it go with it, and those in which it dies away.
    excess = around(excess, reach)[..., : reach + 3].amax(-1)
    return _steps_down(excess).where(excess > CREST, 1)


@dataclass(frozen=True)
class Towers:
    """The bins that are steady and tower over the rest, and the power that speech stays below.

    Both are shaped as scalars.
    """

    bins: Tensor
    ceiling: Tensor

    @staticmethod
    def of(signal: Tensor, valid: Tensor) -> "Towers":
        """From a microphone's power |x|², (batch, 1, freq, frame)."""
        bins, power = signal.shape[2], mean_where(signal, valid)
        loudest, index = power.topk(min(WIDTH, bins // 4), 2)
        ceiling = RIDGE * loudest[:, :, -1:] + epsilon(power) ** 2
        courses = signal.gather(2, index.expand(-1, -1, -1, signal.shape[-1]))
        kurtosis = mean_where((courses / loudest.maximum(ceiling)).square(), valid)
        # No voice reaches down to the bins next to DC, so those need not be steady.
        is_steady = (kurtosis < STEADY) | (index < max(3, bins // 256))
        towers = torch.zeros_like(power, dtype=torch.bool)
        towers = towers.scatter(2, index, is_steady & (loudest > ceiling))
        return Towers(towers[..., None], ceiling[..., None])

    def gains(self, power: Tensor) -> Tensor:
        """Amplitude gains that leave a tower as far below the ceiling as it was above it."""
        return _steps_down(power.detach() / self.ceiling).where(self.bins, 1)


def _steps_down(excess: Tensor) -> Tensor:
    """The largest power of two that is at most 1 and at most 1 / excess."""
    return (-excess.clamp_min(1).log2().ceil()).exp2()
