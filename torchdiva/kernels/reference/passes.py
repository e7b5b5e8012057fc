"""The operators that pass over the frames."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdiva.kernels.numerics import gather, scatter_add_
from torchdiva.kernels.reference import linalg
from torchdiva.kernels.reference.delays import Delays
from torchdiva.kernels.reference.parts import count_parts, in_parts
from torchdiva.kernels.reference.splitting import (
    conjugate_shares,
    frames_in,
    is_padding,
    is_valid,
    join,
    progress,
    split,
    split_loosely,
    without_padding,
)


def peak(x: Tensor, edges: Tensor) -> Tensor:
    """The largest real or imaginary part of each item, (batch,)."""
    parts = torch.view_as_real(x.resolve_conj())
    largest = in_parts(lambda some: some.abs().amax(1, keepdim=True), parts).amax(2, keepdim=True)
    return largest.masked_fill(is_padding(edges, x.shape[-1])[..., None], 0).flatten(1).amax(1)


def energy(x: Tensor, gains: Tensor, edges: Tensor) -> Tensor:
    """Σ|gx|² over the bins, (batch, channel, 1, frame), with one gain g for each item."""
    parts, gains = torch.view_as_real(x.resolve_conj()), gains[:, None, None, None, None]
    first, *rest = ((some * gains).square_().sum(2) for some in parts.chunk(count_parts(x), 2))
    return torch.where(is_valid(edges, x.shape[-1]), sum(rest, first).sum(-1)[:, :, None], 0)


def phase_agreement(
    x: Tensor, bins: Tensor, gains: Tensor, lengths: Tensor, lag: int, floor: float
) -> Tensor:
    """Three series over the chosen bins of gx, (batch, 3, channel, frame).

    They are the mean of log(|gx|² + floor), Σ Re(a o*) and Σ|o|². Here a is a channel's advance of
    phase since `lag` frames before, at unit size, and o is the sum of the other channels' advances.
    """
    x = take_bins(x, bins.expand(x.shape[0], -1)).mul_(gains[:, None, None, None])
    x = x.masked_fill_(is_padding(lengths[:, None], x.shape[-1]), 0)
    power = _squared(x).add_(floor)
    unit = x.mul_(power.rsqrt())
    own = unit * pad(unit, (lag, 0))[..., : x.shape[-1]].conj_physical()
    others = own.sum(1, keepdim=True) - own
    own, others = torch.view_as_real(own), torch.view_as_real(others)
    match, spread = ((a * others).sum(2).sum(-1) for a in (own, others))
    return torch.stack([power.log().mean(2), match, spread], 1)


def phase_stability(x: Tensor, channel: Tensor, gains: Tensor, bins: int, lag: int) -> Tensor:
    """Three sums over the frames of y = gx in a channel's lowest bins, (batch, 3, bins).

    They are |Σ uₙ uₙ₋ₗ*|, Σ|y| and Σ|y|², where u is y at unit size. The gains, (batch, frame),
    leave out the frames in which they are zero.
    """
    y = x[torch.arange(len(x), device=x.device), channel, :bins]
    y = torch.where(gains[:, None] == 0, 0, y) * gains[:, None]
    squares = _squared(y) + torch.finfo(gains.dtype).eps ** 2
    unit = y * squares.rsqrt()
    advance = (unit[..., lag:] * unit[..., :-lag].conj_physical()).sum(-1).abs()
    return torch.stack([advance, squares.sqrt().sum(-1), squares.sum(-1)], 1)


def take_bins(x: Tensor, index: Tensor) -> Tensor:
    """For each item, the bins that its row of `index` names."""
    return gather(x, 2, index[:, None, :, None].expand(-1, x.shape[1], -1, x.shape[3]))


def put_bins(x: Tensor, index: Tensor, bins: int) -> Tensor:
    """The adjoint of `take_bins`, for a signal with so many."""
    zeros = x.new_zeros(*x.shape[:2], bins, x.shape[3])
    return scatter_add_(zeros, 2, index[:, None, :, None].expand_as(x), x)


def project(filters: Tensor, x: Tensor, edges: Tensor, capacity: int) -> Tensor:
    """wᴴx for every frame, with the filter of the frame's block."""
    return in_parts(partial(_apply, edges=edges, capacity=capacity), x, filters.conj_physical())


def power(filters: Tensor, x: Tensor, edges: Tensor, capacity: int) -> Tensor:
    """|wᴴx|² for every frame."""
    measure = partial(_apply, edges=edges, capacity=capacity, then=_squared)
    return in_parts(measure, x, filters.conj_physical())


def crossfade(knots: Tensor, x: Tensor, edges: Tensor, capacity: int) -> Tensor:
    """wᴴx, where w moves linearly from the filter at each edge to the one at the next."""
    ramp = split_loosely(progress(edges, x), edges, capacity).to(x.dtype)

    def apply(x: Tensor, rows: Tensor) -> Tensor:
        starts, rises = (rows.movedim(1, 3) @ split_loosely(x, edges, capacity)).chunk(2, 3)
        return join(starts.addcmul(rises, ramp), edges, x.shape[-1])

    rows = torch.cat([knots[:, :, :, :-1], knots.diff(dim=3)], 1).conj_physical()
    return in_parts(apply, x, rows).masked_fill_(is_padding(edges, x.shape[-1]), 0)


def correlate(x: Tensor, y: Tensor, edges: Tensor, capacity: int) -> Tensor:
    """Σ x y* over each block, shaped as filters."""

    def measure(x: Tensor, y: Tensor) -> Tensor:
        blocks = split_loosely(x, edges, capacity)
        return (split(y.conj_physical(), edges, capacity) @ blocks.mT).movedim(3, 1)

    return without_padding(in_parts(measure, x, y), edges)


def block_sums(signal: Tensor, edges: Tensor, capacity: int) -> Tensor:
    """Σ over each block of a real signal, (batch, source, freq, block)."""
    return split(signal, edges, capacity).sum(-1).movedim(3, 1)


def covariance(x: Tensor, weights: Tensor, edges: Tensor, capacity: int) -> Tensor:
    """Ê[r x xᴴ] over each block, for real weights r of shape (batch, source, freq or 1, frame)."""
    sources = weights.shape[1]

    def measure(x: Tensor, gains: Tensor) -> Tensor:
        blocks = split_loosely(x, edges, capacity)
        parts = gains[:, 0] * torch.view_as_real(blocks)[..., None, :, :, :]
        sums = blocks @ torch.view_as_complex(parts).flatten(3, 4).mT
        return sums.unflatten(4, (sources, -1)).movedim(4, 1)

    gains = _conjugate_gains(weights, edges, capacity)[:, None, ..., None, :, :]
    return without_padding(in_parts(measure, x, gains, copies=sources), edges)


def covariance_backward(
    gradient: Tensor, x: Tensor, weights: Tensor, edges: Tensor, capacity: int, with_x: bool = True
) -> tuple[Tensor, Tensor]:
    """The gradients of `covariance` for x, and for the weights of every bin."""
    filters = (gradient + gradient.conj_physical().mT) / frames_in(edges)[..., None]
    filters, valid = filters.movedim(-1, 2).flatten(1, 2), is_valid(edges, x.shape[-1])
    x = torch.where(valid, x, 0)  # A second derivative would read the padding.
    images = project(filters, x, edges, capacity).unflatten(1, (weights.shape[1], -1))
    for_x = x.new_empty(0)
    if with_x:
        for_x = (images * torch.where(valid, weights, 0)[:, :, None]).sum(1)
    parts = torch.view_as_real(images) * torch.view_as_real(x.resolve_conj())[:, None]
    return for_x, parts.sum(2).sum(-1) / 2


def weighted_correlation(
    filters: Tensor, x: Tensor, weights: Tensor, edges: Tensor, capacity: int
) -> Tensor:
    """Ê[r x xᴴ] w, without the matrices. The weights are as for `covariance`, for every bin."""

    def measure(x: Tensor, weights: Tensor, rows: Tensor) -> Tensor:
        blocks = split_loosely(x, edges, capacity)
        outputs = torch.view_as_real(rows.movedim(1, 3) @ blocks)
        outputs = torch.view_as_complex(outputs * _conjugate_gains(weights, edges, capacity))
        return (outputs @ blocks.mT).movedim(3, 1)

    sums = in_parts(measure, x, weights, filters.conj_physical(), copies=filters.shape[1])
    return without_padding(sums, edges)


def weighted_correlation_backward(
    gradient: Tensor,
    filters: Tensor,
    x: Tensor,
    weights: Tensor,
    edges: Tensor,
    capacity: int,
    with_x: bool = True,
) -> tuple[Tensor, Tensor, Tensor]:
    """The gradients of `weighted_correlation` for w, for x and for the weights."""
    share, sources = gradient / frames_in(edges), filters.shape[1]
    outputs = project(torch.cat([filters, share], 1), x, edges, capacity)
    weighted = outputs * torch.where(is_valid(edges, x.shape[-1]), weights, 0).repeat(1, 2, 1, 1)
    adjoint = torch.cat([share, filters], 1).transpose(1, -1).conj_physical()
    return (
        correlate(x, weighted[:, sources:], edges, capacity),
        project(adjoint, weighted, edges, capacity) if with_x else x.new_empty(0),
        (outputs[:, :sources].conj_physical() * outputs[:, sources:]).real,
    )


def delayed_covariance(x: Tensor, weights: Tensor, taps: Tensor, lengths: Tensor) -> Tensor:
    """Σ r z zᴴ over all frames of the stacked signal z, with one source and one block."""
    delays = Delays(x, taps, lengths)

    def measure(x: Tensor, weights: Tensor) -> Tensor:
        stacked = delays.stack(x)
        return (stacked @ (stacked.conj_physical() * weights.transpose(1, 2)).mT)[:, None, :, None]

    weights = torch.where(is_valid(lengths[:, None], x.shape[-1]), weights, 0)
    return in_parts(measure, x, weights, copies=delays.copies)


def delayed_project(filters: Tensor, x: Tensor, taps: Tensor, lengths: Tensor) -> Tensor:
    """wᴴz for the stacked signal z, and filters with one block."""
    delays = Delays(x, taps, lengths)

    def apply(x: Tensor, rows: Tensor) -> Tensor:
        return (rows[:, :, :, 0].transpose(1, 2) @ delays.stack(x)).transpose(1, 2)

    return in_parts(apply, x, filters.conj_physical(), copies=delays.copies)


def delayed_correlate(x: Tensor, y: Tensor, taps: Tensor, lengths: Tensor) -> Tensor:
    """Σ z y* over all frames of the stacked signal z, shaped as filters."""
    delays = Delays(x, taps, lengths)

    def measure(x: Tensor, y: Tensor) -> Tensor:
        return (y.transpose(1, 2) @ delays.stack(x).mT).transpose(1, 2)[:, :, :, None]

    y = torch.where(is_valid(lengths[:, None], x.shape[-1]), y, 0).conj_physical()
    return in_parts(measure, x, y, copies=delays.copies)


def delayed_adjoint(
    filters: Tensor, y: Tensor, taps: Tensor, lengths: Tensor, channels: int
) -> Tensor:
    """The adjoint of `delayed_project`: from its outputs y to a signal of so many channels."""
    delays = Delays(y[:, :1].expand(-1, channels, -1, -1), taps, lengths)

    def apply(y: Tensor, filters: Tensor) -> Tensor:
        return delays.unstack(filters[:, :, :, 0].movedim(1, -1) @ y.transpose(1, 2))

    y = torch.where(is_valid(lengths[:, None], y.shape[-1]), y, 0)
    return in_parts(apply, y, filters, copies=delays.copies)


def mahalanobis(matrices: Tensor, x: Tensor, edges: Tensor, capacity: int) -> Tensor:
    """xᴴA⁻¹x for every frame, with the positive definite matrix of the frame's block."""
    rows = linalg.invert_lower(linalg.cholesky(matrices)).movedim(4, 2).flatten(1, 2)
    sources = matrices.shape[1]

    def measure(x: Tensor, rows: Tensor) -> Tensor:
        return _apply(x, rows, edges, capacity, _squared).unflatten(1, (sources, -1)).sum(2)

    return in_parts(measure, x, rows, copies=sources)


def _squared(y: Tensor) -> Tensor:
    return y.real.square().addcmul_(y.imag, y.imag)


def _conjugate_gains(weights: Tensor, edges: Tensor, capacity: int) -> Tensor:
    """What weights, averages and conjugates loosely split frames, in one pass over their parts."""
    shares = conjugate_shares(edges, capacity, weights.dtype)
    return split_loosely(weights, edges, capacity)[..., None] * shares


def _apply(
    x: Tensor,
    rows: Tensor,
    edges: Tensor,
    capacity: int,
    then: Callable[[Tensor], Tensor] = lambda y: y,
) -> Tensor:
    """From conjugate filters to their outputs."""
    if edges.shape[1] == 2:
        y = then(rows[:, :, :, 0].transpose(1, 2) @ x.transpose(1, 2)).transpose(1, 2)
    else:
        y = join(then(rows.movedim(1, 3) @ split_loosely(x, edges, capacity)), edges, x.shape[-1])
    return y.masked_fill(is_padding(edges, x.shape[-1]), 0)
