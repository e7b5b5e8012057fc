"""The one judgement of the channels' health, which the solver and WPE use and reports show."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from torchdiva.functional import faults, transients
from torchdiva.functional.algebra import squared
from torchdiva.functional.faults import MIN_BINS
from torchdiva.functional.frames import mean_where
from torchdiva.functional.kernels import Kernels
from torchdiva.functional.shortcuts import shortcut

# Beside the best channel's working frames, a channel with this share of them is worth mending,
MENDABLE = 0.2
# and with this share worth listening at.
LISTENABLE = 0.7
# A stand-in's level is matched on at least so many frames, in steps, and by at most 12 dB.
MATCH_FRAMES, MATCH_STEP, MATCH_RANGE = 12, math.log(10) / 40, math.log(4)
# One in so many of the probed bins will do to tell copies.
COPY_STEP = 16


@dataclass(frozen=True, kw_only=True, eq=False)
class Health:
    """What was found of each item's channels. It has no gradient.

    Attributes:
        live: (..., channel), false for one that is silent, stuck or only hisses nearly throughout.
        faulty: (..., channel, frame), true where a live channel does so for a while.
        order: (..., channel), the channels to listen at, best first.
        gains: (..., channel), which would bring each to the reference's level, as its stand-in.
        transient: (..., frame), true where a knock or a pop drowns all else.
        counted: (..., frame), those to learn from: not silent, not padding, not near a transient.
        amplitude: (...,), that of the loudest of those, as a share of the loudest of all.
        copies: (...,), true if several channels are live, and all are copies of one.
    """

    live: Tensor
    faulty: Tensor
    order: Tensor
    gains: Tensor
    transient: Tensor
    counted: Tensor
    amplitude: Tensor
    copies: Tensor

    @property
    def reference(self) -> Tensor:
        """The channel at which the sources are heard, (...,)."""
        return self.order[..., 0]

    @property
    def gain(self) -> Tensor:
        """That of the channel in use, (...,)."""
        return self.gains.gather(-1, self.order[..., :1])[..., 0]

    @property
    def telling(self) -> Tensor:
        """The frames in which to look for hum and rumble. A lone microphone keeps both."""
        return self.counted & (self.live.sum(-1, keepdim=True) > 1)

    def map(self, change: Callable[[Tensor], Tensor]) -> "Health":
        return Health(**{field.name: change(getattr(self, field.name)) for field in fields(self)})

    def flattened(self) -> "Health":
        """With exactly one batch axis, as the solver takes it."""
        return self.map(lambda tensor: tensor[None].flatten(0, self.copies.ndim))


@shortcut
def loudness(kernels: Kernels, x: Tensor) -> tuple[Tensor, Tensor]:
    """Each item's `peak`, and the energy of x / peak, (batch, channel, frame), for a detached x."""
    peak = kernels.peak(x)
    return peak, kernels.energy(x, peak.reciprocal())[:, :, 0]


def judge(
    x: Tensor,
    kernels: Kernels,
    peak: Tensor,
    energy: Tensor,
    *,
    ref_channel: int,
    block_frames: int,
    by_frame: bool,
    earlier: Health | None = None,
    in_full: bool = False,
) -> Health:
    """Judge x, given its `loudness`. `earlier` is that of the stretch before.

    Unless it is wanted `in_full`, no copies are sought, and only the gain that is in use is right.
    """
    x, valid, scale = x.detach(), kernels.blocks.valid, peak.reciprocal()
    by_frame = by_frame and x.shape[2] >= MIN_BINS
    probe, loudest = faults.probe(x), energy.amax((1, 2))
    level, match, spread = kernels.survey(x, probe, scale, faults.APART, faults.FLOOR).unbind(1)
    faulty = torch.zeros_like(energy, dtype=torch.bool)
    transient = reached = faulty[:, 0]
    if by_frame:
        faulty = faults.find(level, match, spread, len(probe)) & valid[:, 0]
        energy = energy.masked_fill(faulty, 0)
        # The energy shows a thump, and the level a click, which has little but has it in every bin.
        powers = torch.stack([energy.sum(1), (level.exp() * (energy > 0)).amax(1)], 1)
        transient, reached = transients.find(powers, kernels.blocks.lengths, block_frames)

    working = (energy > 0) & ~faulty
    frames, power = working.sum(-1), (energy * ~reached[:, None]).sum(-1)
    # Written so that a NaN leaves every channel live, and shows in the output.
    dead = power < math.exp(faults.SILENT) * power.amax(1, keepdim=True)
    most = frames.masked_fill(dead, 0).amax(1, keepdim=True) * by_frame
    live = ~(dead | (frames < MENDABLE * most))
    order = _order(live, frames >= LISTENABLE * most, ref_channel)
    counted, strongest = (energy != 0).any(1) & ~reached, energy.amax(1)
    gains, copies = torch.ones_like(power), torch.zeros_like(live[:, 0])
    if in_full or not kernels.is_surely_none(order[:, 0] != ref_channel):
        gains = _matching_gains(level, working & by_frame, ref_channel, order[:, 0], earlier)
    if in_full:
        sample = torch.where(valid, x.index_select(2, probe[::COPY_STEP]), 0)
        copies = _are_copies(sample * scale[:, None, None, None], live)
    return Health(
        live=live,
        faulty=faulty & live[..., None],
        order=order,
        gains=gains,
        transient=transient,
        counted=counted,
        amplitude=((strongest * counted).amax(1) / loudest).sqrt().where(counted.any(1), 1),
        copies=copies,
    )


def _order(live: Tensor, listenable: Tensor, ref_channel: int) -> Tensor:
    """The reference and those after it, then those with long faults, and the dead last."""
    channels = live.shape[1]
    rank = (torch.arange(channels, device=live.device) - ref_channel) % channels
    return (rank + channels * (2 * ~live + ~listenable)).argsort(1)


def _matching_gains(
    level: Tensor, working: Tensor, ref_channel: int, used: Tensor, earlier: Health | None
) -> Tensor:
    """From the frames in which a channel and the reference both work, or else as it was before."""
    both = working[:, ref_channel, None] & working
    offset = mean_where(level[:, ref_channel, None] - level, both)[..., 0] / 2
    is_known = (both.sum(-1) >= MATCH_FRAMES) & (offset.abs() < MATCH_RANGE)
    gains = ((offset / MATCH_STEP).round() * MATCH_STEP).exp()
    if earlier is None:
        return gains.where(is_known, 1)
    # While another stands in, what was measured stays, or the level would wander as evidence fades.
    stays = (used != ref_channel)[:, None] & (earlier.gains != 1)
    return gains.where(is_known & ~stays, earlier.gains.to(gains.dtype))


def _are_copies(x: Tensor, live: Tensor) -> Tensor:
    """Whether the live channels have the same phases, or opposite ones."""
    parts = torch.view_as_real(x * (squared(x) + faults.FLOOR).rsqrt()).flatten(2)
    products = parts @ parts.mT
    norms = products.diagonal(dim1=1, dim2=2).sqrt()
    alike = products.abs() > 0.999 * norms[:, None] * norms[:, :, None]
    pairs = live[:, None] & live[:, :, None]
    return (alike | ~pairs).flatten(1).all(1) & (live.sum(1) > 1)
