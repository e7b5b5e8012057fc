"""Taking steady tones out of a recording: mains hum with its harmonics, a whine, an offset.

A spatial null would take the speech in their bins along. But a tone's phase advances evenly, so its
course over the frames can be found at one microphone, and projected out of all of them.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from torchdiva._utils import modes
from torchdiva.functional.common.algebra import divide, epsilon, squared
from torchdiva.functional.common.frames import OVERLAP, around, delayed
from torchdiva.functional.common.settings import Tuning
from torchdiva.functional.preprocessing.channels import Health
from torchdiva.functional.preprocessing.parameters import HUM
from torchdiva.kernels import ops
from torchdiva.kernels.blocks import Blocks
from torchdiva.kernels.numerics import identity_like

# So many frames at each end reach past it.
END_FRAMES = OVERLAP // 2
# What single precision needs to fit close tones. Double takes it too, so that the two agree.
ROUNDING_MARGIN = torch.finfo(torch.float32).eps ** 0.5


@dataclass(frozen=True)
class Hum:
    """A linear map, which removes the least-squares fit of the tones from the bins near them.

    Attributes:
        courses: Of unit norm, and zero in the padding, (batch, tone, frame).
        near: Whether a tone reaches a bin, (batch, freq, tone), for the lowest bins.
        counted: The frames to fit on, (batch, 1, frame).
    """

    courses: Tensor
    near: Tensor
    counted: Tensor

    def remove_from(self, x: Tensor, *, in_place: bool) -> Tensor:
        """Most of the bins stay as they are, so a signal that is already a copy is overwritten."""
        # Unlike the operators' derivatives, torch's own keep the signal that the hum was found in.
        x = x if in_place and not modes.is_transforming() else x.clone()
        low = x[:, :, : self.near.shape[1]]
        courses, near = self.courses.to(x.dtype), self.near[..., None]
        fitted = (courses * self.counted).conj()
        gram = (fitted @ courses.mT)[:, None] * (near & near.mT)
        gram = gram + ROUNDING_MARGIN * identity_like(gram)
        known = torch.where(self.counted[:, None], low, 0)
        cross = (known @ fitted.mT[:, None]).permute(0, 2, 3, 1) * near
        amounts = ops.solve(gram[:, None, :, None], cross[:, None, :, None])[:, 0, :, 0]
        low.sub_(amounts.permute(0, 3, 1, 2) @ courses[:, None])
        return x


def find(x: Tensor, blocks: Blocks, peak: Tensor, health: Health, tuning: Tuning) -> Hum | None:
    """The tones that the reference microphone hears. None if there surely are none."""
    counted, hold = health.with_several[:, None], HUM.hold.frames(tuning)
    gains, low = counted[:, 0] / peak[:, None], x.shape[2] // HUM.parts
    sums = ops.phase_stability(x, health.reference, gains, low, hold)
    bins, is_tone = _find_tones(sums, counted, hold)
    if ops.is_surely_none(is_tone):
        return None
    heard = ops.take_bins(x, bins)[torch.arange(len(x), device=x.device), health.reference]
    heard = torch.where(counted, heard, 0) * gains[:, None]
    courses = _smoothed(heard, counted, is_tone, hold, HUM.smoothing.frames(tuning))
    courses = _at_unit_norm(courses * blocks.valid[:, 0])
    distance = torch.arange(low + HUM.leakage_bins, device=x.device)[:, None] - bins[:, None]
    return Hum(courses, (distance.abs() <= HUM.leakage_bins) & is_tone[:, None], counted)


def without_end_frames(health: Health, hum: Hum, blocks: Blocks) -> Health:
    """In the frames that reach past an end a tone is not steady, and what stays is a click."""
    frames = torch.arange(health.counted.shape[-1], device=hum.near.device)
    is_inner = (frames >= END_FRAMES) & (frames < blocks.lengths[:, None] - END_FRAMES)
    has_none = ~hum.near.flatten(1).any(1, keepdim=True)
    return replace(health, counted=health.counted & (is_inner | has_none))


def _find_tones(sums: tuple[Tensor, ...], counted: Tensor, hold: int) -> tuple[Tensor, Tensor]:
    """The bins that hold their phase best, (batch, tone), and whether each has a tone."""
    pairs = (counted & delayed(counted, hold)).sum(-1)
    advance, sizes, squares = sums
    purity = advance / pairs.clamp_min(1)
    power = (sizes * purity).square()
    is_tone = (purity > HUM.purity) & (purity.square() * pairs > HUM.by_chance)
    is_tone = is_tone & (power == around(power, 1).amax(-1))
    power, bins = (power * is_tone).topk(min(HUM.max_tones, power.shape[1]))
    total = squares.sum(1, keepdim=True) * counted.sum(-1)
    return bins, (power > HUM.audible * total) & (power[:, :1] > HUM.loud * total)


def _smoothed(heard: Tensor, counted: Tensor, is_tone: Tensor, hold: int, reach: int) -> Tensor:
    """What is steady in the phase of each tone's own bin, which speech sways only in passing."""
    phases = heard * (squared(heard) + epsilon(heard) ** 2).rsqrt()
    frames = torch.arange(heard.shape[-1], device=heard.device)
    carrier = _turned(_pace(phases, is_tone, hold) * frames)
    still = phases * carrier.conj()
    parts = torch.stack([still.real, still.imag, counted.to(still.real).expand_as(still)], 1)
    real, imag, count = avg_pool1d(parts.flatten(1, 2), 2 * reach + 1, 1, reach).chunk(3, 1)
    return divide(torch.complex(real, imag), count + epsilon(count)) * carrier


def _pace(phases: Tensor, is_tone: Tensor, hold: int) -> Tensor:
    """Each tone's advance of phase in a frame, (batch, tone, 1)."""
    lags, past = (1, 4, hold), phases.conj_physical()
    sums = torch.stack([(phases[..., lag:] * past[..., :-lag]).sum(-1) for lag in lags])
    is_known = is_tone & (sums != 0)
    pace, *angles = sums.where(is_known, 1).angle()
    # Each lag measures the advance more finely, up to the turns that the one before tells.
    for lag, angle, counts in zip(lags[1:], angles, is_known[1:].to(pace), strict=True):
        left = (angle.sub(pace, alpha=lag) + math.pi).remainder(2 * math.pi) - math.pi
        pace = pace.addcmul(left, counts, value=1 / lag)
    return pace[..., None]


def _turned(angle: Tensor) -> Tensor:
    return torch.complex(angle.cos(), angle.sin())


def _at_unit_norm(series: Tensor) -> Tensor:
    return series * (squared(series).sum(-1, keepdim=True) + epsilon(series) ** 2).rsqrt()
