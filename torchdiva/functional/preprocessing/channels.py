"""The examination of a recording: which channels and frames can be relied on."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from torchdiva.functional.common.algebra import squared
from torchdiva.functional.common.frames import OVERLAP, mean_where
from torchdiva.functional.common.settings import Tuning
from torchdiva.functional.preprocessing import dropouts, transients
from torchdiva.functional.preprocessing.parameters import CHANNELS, DROPOUTS
from torchdiva.kernels import ops
from torchdiva.kernels.blocks import Blocks


@dataclass(frozen=True, kw_only=True, eq=False)
class Health:
    """What was found of each item's channels. It has no gradient.

    Attributes:
        live: (..., channel), false for one that is silent, stuck or only hisses nearly throughout.
        faulty: (..., channel, frame), true where a live channel does so for a while.
        order: (..., channel), the candidates for the reference, best first.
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
    def with_several(self) -> Tensor:
        """The frames that count, unless one microphone is alone: that keeps its hum and rumble."""
        return self.counted & (self.live.sum(-1, keepdim=True) > 1)

    def map(self, change: Callable[[Tensor], Tensor]) -> "Health":
        return Health(**{field.name: change(getattr(self, field.name)) for field in fields(self)})

    def flattened(self) -> "Health":
        """With exactly one batch axis, as the solver takes it."""
        return self.map(lambda tensor: tensor[None].flatten(0, self.copies.ndim))


def examine(
    x: Tensor,
    blocks: Blocks,
    peak: Tensor,
    tuning: Tuning,
    ref_channel: int | None,
    earlier: Health | None,
) -> Health:
    """Without a `ref_channel` one is chosen. `earlier` is what was found of the stretch before."""
    x, scale, probe = x.detach(), peak.reciprocal(), dropouts.probe(x)
    energy = ops.energy(x, scale, blocks)
    loudest, by_frame = energy.amax((1, 2)), tuning.is_robust and dropouts.can_judge_frames(x)
    level, match, spread = ops.phase_agreement(
        x, probe, scale, blocks, OVERLAP, dropouts.SILENCE_FLOOR
    )
    faulty = torch.zeros_like(energy, dtype=torch.bool)
    transient = reached = faulty[:, 0]
    if by_frame:
        faulty = dropouts.find(level, match, spread, len(probe)) & blocks.valid[:, 0]
        energy = energy.masked_fill(faulty, 0)
        # The energy shows a thump, and the level a click, which has little but has it in every bin.
        powers = torch.stack([energy.sum(1), (level.exp() * (energy > 0)).amax(1)], 1)
        transient, reached = transients.find(powers, blocks.lengths, tuning)

    working = (energy > 0) & ~faulty
    frames, power = working.sum(-1), (energy * ~reached[:, None]).sum(-1)
    # Written so that a NaN leaves every channel live, and shows in the output.
    dead = power < DROPOUTS.silent * power.amax(1, keepdim=True)
    most = frames.masked_fill(dead, 0).amax(1, keepdim=True) * by_frame
    live = ~(dead | (frames < CHANNELS.mendable * most))
    usable = frames >= CHANNELS.usable * most
    order = _order(live, usable, ref_channel or 0)
    gains = _matching_gains(level, working & by_frame, ref_channel or 0, order[:, 0], earlier)
    if ref_channel is None:
        order, gains = _prefer_clearest(order, gains, level, working & (live & usable)[..., None])
    counted, strongest = (energy != 0).any(1) & ~reached, energy.amax(1)
    pairs = live[:, None] & live[:, :, None]
    return Health(
        live=live,
        faulty=faulty & live[..., None],
        order=order,
        gains=gains,
        transient=transient,
        counted=counted,
        amplitude=((strongest * counted).amax(1) / loudest).sqrt().where(counted.any(1), 1),
        copies=(are_copies(x, blocks, peak, probe) | ~pairs).flatten(1).all(1) & (live.sum(1) > 1),
    )


def _order(live: Tensor, usable: Tensor, ref_channel: int) -> Tensor:
    """The reference and those after it, then those with long faults, and the dead last."""
    channels = live.shape[1]
    rank = (torch.arange(channels, device=live.device) - ref_channel) % channels
    return (rank + channels * (2 * ~live + ~usable)).argsort(1)


def _prefer_clearest(
    order: Tensor, gains: Tensor, level: Tensor, working: Tensor
) -> tuple[Tensor, Tensor]:
    """Channel selection by envelope variance. A channel that is chosen keeps its own level."""
    variation = mean_where((level - mean_where(level, working)).abs(), working)[..., 0]
    largest, best = variation.max(1, keepdim=True)
    changes = largest > CHANNELS.clearer * variation.gather(1, order[:, :1])
    places = ((order != best) | ~changes).int().argsort(dim=1, stable=True)
    return order.gather(1, places), gains.masked_fill(changes, 1)


def _matching_gains(
    level: Tensor, working: Tensor, ref_channel: int, used: Tensor, earlier: Health | None
) -> Tensor:
    """From the frames in which a channel and the reference both work, or else as it was before."""
    both = working[:, ref_channel, None] & working
    offset = mean_where(level[:, ref_channel, None] - level, both)[..., 0] / 2
    step, limit = CHANNELS.match_step_db * math.log(10) / 20, math.log(CHANNELS.max_match_gain)
    is_known = (both.sum(-1) >= CHANNELS.match_frames) & (offset.abs() < limit)
    gains = ((offset / step).round() * step).exp()
    if earlier is None:
        return gains.where(is_known, 1)
    # While another stands in, what was measured stays, or the level would wander as evidence fades.
    stays = (used != ref_channel)[:, None] & (earlier.gains != 1)
    return gains.where(is_known & ~stays, earlier.gains.to(gains.dtype))


def are_copies(x: Tensor, blocks: Blocks, peak: Tensor, probe: Tensor | None = None) -> Tensor:
    """Whether two channels have the same phases, or opposite ones, (batch, channel, channel)."""
    probe = dropouts.probe(x) if probe is None else probe
    x = x.index_select(2, probe[:: CHANNELS.copy_stride])
    x = torch.where(blocks.valid, x, 0) * peak.reciprocal()[:, None, None, None]
    parts = torch.view_as_real(x * (squared(x) + dropouts.SILENCE_FLOOR).rsqrt()).flatten(2)
    products = parts @ parts.mT
    norms = products.diagonal(dim1=1, dim2=2).sqrt()
    return products.abs() > CHANNELS.copy_correlation * norms[:, None] * norms[:, :, None]
