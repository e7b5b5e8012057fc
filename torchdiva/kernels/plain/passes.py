"""The operators that pass over the frames."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdiva.kernels import linalg
from torchdiva.kernels.plain.algebra import factor
from torchdiva.kernels.splitting import Splitter, count_parts, in_parts, is_valid, joiner, locate
from torchdiva.kernels.stacking import Delays

# 60 dB below its bin's mean, a power no longer says who is present.
FAINT = 1e-6


def peak(x: Tensor, edges: Tensor) -> Tensor:
    """The largest real or imaginary part of each item, (batch,)."""
    parts = torch.view_as_real(x.resolve_conj()).flatten(1, 2)
    per_frame = torch.maximum(parts.amax(1), -parts.amin(1)).amax(-1)
    return torch.where(is_valid(edges, x.shape[-1])[:, 0, 0], per_frame, 0).amax(1)


def energy(x: Tensor, gains: Tensor, edges: Tensor) -> Tensor:
    """Σ|gx|² over the bins, (batch, channel, 1, frame), with one gain g for each item."""
    parts, gains = torch.view_as_real(x.resolve_conj()), gains[:, None, None, None, None]
    first, *rest = ((some * gains).square_().sum(2) for some in parts.chunk(count_parts(x), 2))
    return torch.where(is_valid(edges, x.shape[-1]), sum(rest, first).sum(-1)[:, :, None], 0)


def survey(
    x: Tensor, bins: Tensor, gains: Tensor, lengths: Tensor, lag: int, floor: float
) -> Tensor:
    """Three series over the chosen bins of gx, (batch, 3, channel, frame).

    They are the mean of log(|gx|² + floor), Σ Re(a o*) and Σ|o|². Here a is a channel's advance of
    phase since `lag` frames before, at unit size, and o is the sum of the other channels' advances.
    """
    x = x.index_select(2, bins) * gains[:, None, None, None]
    x = torch.where(is_valid(lengths[:, None], x.shape[-1]), x, 0)
    power = _squared(x) + floor
    unit = x * power.rsqrt()
    own = unit * pad(unit, (lag, 0))[..., : x.shape[-1]].conj_physical()
    others = own.sum(1, keepdim=True) - own
    match, spread = ((a * others.conj_physical()).sum(2).real for a in (own, others))
    return torch.stack([power.log().mean(2), match, spread], 1)


def persistence(x: Tensor, channel: Tensor, gains: Tensor, bins: int, lag: int) -> Tensor:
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
    return x.gather(2, index[:, None, :, None].expand(-1, x.shape[1], -1, x.shape[3]))


def project(filters: Tensor, x: Tensor, edges: Tensor, capacity: int) -> Tensor:
    """wᴴx for every frame, with the filter of the frame's block."""
    y = in_parts(_projector(edges, capacity, x, filters), x, filters.conj_physical())
    if y._is_view():  # autograd would let nobody change it in place.
        y = y.clone(memory_format=torch.contiguous_format)
    return y.masked_fill_(~is_valid(edges, x.shape[-1]), 0)


def power(filters: Tensor, x: Tensor, edges: Tensor, capacity: int) -> Tensor:
    """|wᴴx|² for every frame."""
    return _squared(project(filters, x, edges, capacity))


def glide(knots: Tensor, x: Tensor, edges: Tensor, capacity: int) -> Tensor:
    """wᴴx, where w moves linearly from the filter at each edge to the one at the next."""
    before, after = project(both_ends(knots), x, edges, capacity).chunk(2, 1)
    return before + (after - before) * progress(edges, x)


def correlate(x: Tensor, y: Tensor, edges: Tensor, capacity: int) -> Tensor:
    """Σ x y* over each block, shaped as filters."""
    split = Splitter(edges, capacity)

    def measure(x: Tensor, y: Tensor) -> Tensor:
        return (split(y.conj_physical()) @ split.loosely(x).mT).movedim(3, 1)

    return split.without_padding(in_parts(measure, x, y))


def block_sums(signal: Tensor, edges: Tensor, capacity: int) -> Tensor:
    """Σ over each block of a real signal, (batch, source, freq, block)."""
    return Splitter(edges, capacity)(signal).sum(-1).movedim(3, 1)


def covariance(x: Tensor, weights: Tensor, edges: Tensor, capacity: int) -> Tensor:
    """Ê[r x xᴴ] over each block, for real weights r of shape (batch, source, freq or 1, frame)."""
    split, sources = Splitter(edges, capacity), weights.shape[1]
    weights = split(weights) / frames_in(edges).movedim(3, 2)

    def measure(x: Tensor, gains: Tensor) -> Tensor:
        blocks = split.loosely(x)
        parts = gains[:, 0, ..., None, :, :] * torch.view_as_real(blocks)[..., None, :, :, :]
        transposed = torch.view_as_complex(parts).flatten(3, 4) @ blocks.mT
        return transposed.unflatten(3, (sources, -1)).movedim(3, 1).mT

    # The sign conjugates x in the pass that weights it.
    gains = torch.stack([weights, -weights], -1)[:, None]
    return split.without_padding(in_parts(measure, x, gains, copies=sources))


def covariance_backward(
    gradient: Tensor, x: Tensor, weights: Tensor, edges: Tensor, capacity: int
) -> tuple[Tensor, Tensor]:
    """The gradients of `covariance` for x, and for the weights of every bin."""
    filters = (gradient + gradient.conj_physical().mT) / frames_in(edges)[..., None]
    filters = filters.movedim(-1, 2).flatten(1, 2)
    images = project(filters, x, edges, capacity).unflatten(1, (weights.shape[1], -1))
    valid = is_valid(edges, x.shape[-1])
    for_x = (images * torch.where(valid, weights, 0)[:, :, None]).sum(1)
    parts = torch.view_as_real(images) * torch.view_as_real(x.resolve_conj())[:, None]
    return for_x, torch.where(valid, parts.sum(2).sum(-1) / 2, 0)


def weighted_correlation(
    filters: Tensor, x: Tensor, weights: Tensor, edges: Tensor, capacity: int
) -> Tensor:
    """Ê[r x xᴴ] w, without the matrices. The weights are as for `covariance`, for every bin."""
    split = Splitter(edges, capacity)

    def measure(x: Tensor, weights: Tensor, rows: Tensor) -> Tensor:
        blocks = split.loosely(x)
        outputs = (rows.movedim(1, 3) @ blocks).conj_physical() * split(weights)
        return (outputs @ blocks.mT).movedim(3, 1)

    rows = filters.conj_physical() / frames_in(edges)
    return split.without_padding(in_parts(measure, x, weights, rows))


def weighted_correlation_backward(
    gradient: Tensor, filters: Tensor, x: Tensor, weights: Tensor, edges: Tensor, capacity: int
) -> tuple[Tensor, Tensor, Tensor]:
    """The gradients of `weighted_correlation` for w, for x and for the weights."""
    share, sources = gradient / frames_in(edges), filters.shape[1]
    outputs = project(torch.cat([filters, share], 1), x, edges, capacity)
    weighted = outputs * torch.where(is_valid(edges, x.shape[-1]), weights, 0).repeat(1, 2, 1, 1)
    adjoint = torch.cat([share, filters], 1).transpose(1, -1).conj_physical()
    return (
        correlate(x, weighted[:, sources:], edges, capacity),
        project(adjoint, weighted, edges, capacity),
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


def distances(matrices: Tensor, x: Tensor, edges: Tensor, capacity: int) -> Tensor:
    """xᴴA⁻¹x for every frame, with the positive definite matrix of the frame's block."""
    rows = linalg.invert_lower(factor(matrices)).movedim(4, 2).flatten(1, 2)
    apply, sources = _projector(edges, capacity, x, rows), matrices.shape[1]

    def measure(x: Tensor, rows: Tensor) -> Tensor:
        return _squared(apply(x, rows)).unflatten(1, (sources, -1)).sum(2)

    return in_parts(measure, x, rows, copies=sources).masked_fill_(~is_valid(edges, x.shape[-1]), 0)


def frames_in(edges: Tensor) -> Tensor:
    """What the sum over each block is divided by, as scalars."""
    return edges.diff().clamp_min(1)[:, None, None, :, None]


def both_ends(knots: Tensor) -> Tensor:
    """Filters at the edges as twice as many sources: at the blocks' starts, then at their ends."""
    return torch.cat([knots[:, :, :, :-1], knots[:, :, :, 1:]], 1)


def progress(edges: Tensor, x: Tensor) -> Tensor:
    """How far each frame is through its block, from 0 to 1, (batch, 1, 1, frame)."""
    block, offset = locate(edges, x.shape[-1])
    size = edges.diff().gather(1, block).clamp_min(1)
    return (offset.to(x.real.dtype) / size).clamp_max(1)[:, None, None]


def _squared(y: Tensor) -> Tensor:
    return y.real.square().addcmul_(y.imag, y.imag)


def _projector(
    edges: Tensor, capacity: int, x: Tensor, rows: Tensor
) -> Callable[[Tensor, Tensor], Tensor]:
    """From x and conjugate filters to their outputs, with anything in the padding."""
    if edges.shape[1] == 2:
        return lambda x, rows: (rows[:, :, :, 0].transpose(1, 2) @ x.transpose(1, 2)).transpose(
            1, 2
        )
    split, join = Splitter(edges, capacity), joiner(edges, capacity, x.shape[-1], rows.shape[1])
    return lambda x, rows: join(rows.movedim(1, 3) @ split.loosely(x))
