"""Weighted prediction error (Nakatani et al., 2010): y = x − Gᴴz, where z is the past of x.

G = (Σ r z zᴴ)⁻¹ Σ r z xᴴ predicts the late reverberation. The weights r are the inverse power of y,
so that it is fitted where only reverberation is heard, and leaves the speech alone.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchdiva.functional.common.algebra import epsilon, squared
from torchdiva.functional.common.frames import mean_where
from torchdiva.functional.dereverberation.linear_prediction import predict
from torchdiva.functional.dereverberation.parameters import REGULARIZATION, TAPS
from torchdiva.functional.preprocessing.channels import Health
from torchdiva.functional.preprocessing.observation import Observation
from torchdiva.kernels import ops
from torchdiva.kernels.blocks import Blocks


@dataclass(frozen=True)
class Prediction:
    """The settings that `WPE` describes."""

    taps: int | None = None
    delay: int = 2
    num_iterations: int = 2


def dereverberate(
    observation: Observation, settings: Prediction, x: Tensor | None = None
) -> Tensor:
    """y, which is zero in the padding, for the repaired signals or else for x.

    A fault in x stays, so that the next stage can tell it.
    """
    health, blocks = observation.health, observation.blocks
    gains = observation.peak[:, None, None]
    if x is not None:
        gains = gains * is_sound(health)
    signals = observation.x if x is None else x, gains, observation.x, fitting_gains(observation)
    taps = choose_taps(health.live, blocks.lengths, settings)
    floor, loading = REGULARIZATION.floor, REGULARIZATION.loading
    return subtract_late(*signals, taps, blocks, settings.num_iterations, floor, loading)


@ops.composite
def subtract_late(
    target: Tensor,
    gains: Tensor,
    x: Tensor,
    scales: Tensor,
    taps: Tensor,
    blocks: Blocks,
    iterations: int,
    floor: float,
    loading: float,
) -> Tensor:
    """The target less Gᴴz at (batch, channel, frame) `gains`, for x at (batch, frame) `scales`."""
    x, late = scaled(x, scales), None
    for _ in range(iterations):
        power = residual_power(x, late)
        weights = weigh(power, mean_where(power, blocks.valid), floor)
        late = predict(x, weights, taps, blocks, loading)
    assert late is not None
    return subtract_within(target, late, gains, blocks.valid)


@ops.composite
def residual_power(x: Tensor, late: Tensor | None) -> Tensor:
    return total_power(x if late is None else x - late)


@ops.composite
def subtract_within(x: Tensor, late: Tensor, gains: Tensor, valid: Tensor) -> Tensor:
    return subtract(x, late, gains).masked_fill_(~valid, 0)


def subtract(x: Tensor, late: Tensor, gains: Tensor) -> Tensor:
    return torch.addcmul(x, late, gains[:, :, None].to(x.dtype), value=-1)


def is_sound(health: Health) -> Tensor:
    """(batch, channel, frame), and false where a channel is dead or faulty."""
    return health.live[..., None] & ~health.faulty


def fitting_gains(observation: Observation) -> Tensor:
    """They bring each item to a peak of one, and are zero in transients and in the padding."""
    return observation.health.counted * observation.peak[:, None].reciprocal()


@ops.composite
def scaled(x: Tensor, scales: Tensor) -> Tensor:
    """A frame whose scale is zero may hold anything."""
    scales = scales[:, None, None]
    return torch.where(scales > 0, x, 0) * scales


def choose_taps(live: Tensor, frames: Tensor, settings: Prediction) -> Tensor:
    """The channel and the delay of each entry of z, (batch, row, 2), with the unused rows last.

    They follow from an item's own live channels and length, and not from the batch's shape.
    """
    channels, most = live.shape[1], min(live.shape[1], TAPS.max_predictors)
    rows = most * settings.taps if settings.taps else min(TAPS.budget, most * TAPS.max_each)
    count = live.sum(1, keepdim=True)
    predictors = count.clamp(1, TAPS.max_predictors)
    wanted = settings.taps or (TAPS.budget // predictors).clamp_max(TAPS.max_each)
    taps = (frames[:, None] // (TAPS.frames_per_unknown * predictors)).clamp_max(wanted)

    row = torch.arange(rows, device=live.device)
    tap, spread = row // predictors, row % predictors * count // predictors
    chosen = (~live).int().argsort(dim=1, stable=True).gather(1, spread)
    used, lag = tap < taps, settings.delay + tap
    if settings.taps is None:  # Frames overlap, so every other one will do for the faint tail.
        lag = lag + (tap - (wanted - 1) // 2).clamp_min(0)
    return torch.stack([chosen.where(used, channels), lag * used], -1)


def total_power(y: Tensor) -> Tensor:
    """Σ|y|² over the channels, (batch, 1, freq, frame)."""
    return squared(y).sum(1, keepdim=True)


def weigh(power: Tensor, mean: Tensor, floor: float) -> Tensor:
    """r, floored at a share of each bin's mean power so that silence does not dominate."""
    return (power + (floor * mean + epsilon(power) ** 2)).reciprocal()
