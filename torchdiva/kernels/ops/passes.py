"""The operators that pass over the frames. Each is followed by its derivative and its declaration.

Filters and matrices with one block, rather than one for each, serve all frames.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdiva.kernels.blocks import Blocks
from torchdiva.kernels.numerics import safe_to_divide_by
from torchdiva.kernels.ops.algebra import invert, multiply
from torchdiva.kernels.ops.declaring import Gradients, declare, if_wanted, never
from torchdiva.kernels.reference import splitting
from torchdiva.kernels.reference.delays import Delays

__all__ = [
    "block_mean",
    "covariance",
    "crossfade",
    "delayed_adjoint",
    "delayed_correlate",
    "delayed_covariance",
    "delayed_project",
    "energy",
    "mahalanobis",
    "overall_covariance",
    "peak",
    "phase_agreement",
    "phase_stability",
    "power",
    "project",
    "take_bins",
    "weighted_correlation",
]

_BLOCKS = "Tensor edges, SymInt capacity"
_TAPS = "Tensor taps, Tensor lengths"


def _empty_output(filters: Tensor, x: Tensor, *_: Any) -> Tensor:
    return x.new_empty(*filters.shape[:2], *x.shape[2:])


def _empty_real_output(first: Tensor, x: Tensor, *_: Any) -> Tensor:
    return x.new_empty(*first.shape[:2], *x.shape[2:], dtype=x.real.dtype)


def _span(filters: Tensor, x: Tensor, blocks: Blocks) -> tuple[Tensor, int]:
    """The edges and the capacity of the blocks that these filters have."""
    if filters.shape[3] == 1:
        return splitting.ends(blocks.edges), x.shape[-1]
    return blocks.edges, blocks.capacity


def _adjoint(filters: Tensor) -> Tensor:
    return filters.transpose(1, -1).conj()


def peak(x: Tensor, blocks: Blocks) -> Tensor:
    """Each item's largest part, (batch,), made safe to divide by. It has no gradient."""
    return safe_to_divide_by(_peak(x.detach(), blocks.edges))


_peak = declare(
    "peak", "Tensor x, Tensor edges", lambda x, _: x.new_empty(x.shape[0], dtype=x.real.dtype)
)


def energy(x: Tensor, gains: Tensor, blocks: Blocks) -> Tensor:
    """Σ|gx|² over the bins, (batch, channel, frame), for gains (batch,). It has no gradient."""
    return _energy(x.detach(), gains, blocks.edges)[:, :, 0]


_energy = declare(
    "energy",
    "Tensor x, Tensor gains, Tensor edges",
    lambda x, gains, _: gains.new_empty(*x.shape[:2], 1, x.shape[3]),
)


def phase_agreement(
    x: Tensor, bins: Tensor, gains: Tensor, blocks: Blocks, lag: int, floor: float
) -> tuple[Tensor, ...]:
    """Each frame's level, and how its phases agree with other channels'. It has no gradient."""
    return _phase_agreement(x.detach(), bins, gains, blocks.lengths, lag, floor).unbind(1)


_phase_agreement = declare(
    "phase_agreement",
    "Tensor x, Tensor bins, Tensor gains, Tensor lengths, int lag, float floor",
    lambda x, _, gains, *__: gains.new_empty(x.shape[0], 3, x.shape[1], x.shape[3]),
)


def phase_stability(
    x: Tensor, channel: Tensor, gains: Tensor, bins: int, lag: int
) -> tuple[Tensor, ...]:
    """How well each of a channel's lowest bins holds its phase. It has no gradient."""
    return _phase_stability(x.detach(), channel, gains, bins, lag).unbind(1)


_phase_stability = declare(
    "phase_stability",
    "Tensor x, Tensor channel, Tensor gains, SymInt bins, int lag",
    lambda x, _, gains, bins, __: gains.new_empty(x.shape[0], 3, bins),
)


def take_bins(x: Tensor, index: Tensor) -> Tensor:
    """For each item, the bins that its row of `index` names."""
    return _take_bins(x, index)


_put_bins = declare(
    "put_bins",
    "Tensor x, Tensor index, SymInt bins",
    lambda x, _, bins: x.new_empty(*x.shape[:2], bins, x.shape[3]),
)
_take_bins = declare(
    "take_bins",
    "Tensor x, Tensor index",
    lambda x, index: x.new_empty(*x.shape[:2], index.shape[1], x.shape[3]),
    lambda _, g, x, index: (_put_bins(g, index, x.shape[2]),),
    reads_first=never,
)


def project(filters: Tensor, x: Tensor, blocks: Blocks) -> Tensor:
    """The signal wᴴx."""
    return _project(filters, x, *_span(filters, x, blocks))


def _project_backward(needs: Any, g: Tensor, filters: Tensor, x: Tensor, *span: Any) -> Gradients:
    return (
        _correlate(x, g, *span) if needs[0] else None,
        _project(_adjoint(filters), g, *span) if needs[1] else None,
    )


def _correlate_backward(needs: Any, g: Tensor, x: Tensor, y: Tensor, *span: Any) -> Gradients:
    return (
        _project(_adjoint(g), y, *span) if needs[0] else None,
        _project(g, x, *span) if needs[1] else None,
    )


_project = declare(
    "project", f"Tensor filters, Tensor x, {_BLOCKS}", _empty_output, _project_backward
)
_correlate = declare(
    "correlate",
    f"Tensor x, Tensor y, {_BLOCKS}",
    lambda x, y, edges, _: x.new_empty(*y.shape[:3], edges.shape[1] - 1, x.shape[1]),
    _correlate_backward,
)


def power(filters: Tensor, x: Tensor, blocks: Blocks) -> Tensor:
    """The signal |wᴴx|²."""
    return _power(filters, x, *_span(filters, x, blocks))


def _power_backward(needs: Any, g: Tensor, filters: Tensor, x: Tensor, *span: Any) -> Gradients:
    return _project_backward(needs, _project(2 * filters, x, *span).mul_(g), filters, x, *span)


_power = declare(
    "power", f"Tensor filters, Tensor x, {_BLOCKS}", _empty_real_output, _power_backward
)


def crossfade(filters: Tensor, x: Tensor, blocks: Blocks) -> Tensor:
    """wᴴx, where w moves linearly from each block's filter, at its centre, to the next's."""
    edges, index = blocks.between_centres()
    # Picking blocks is picking bins, once they are in that place.
    knots = take_bins(filters.flatten(1, 2), index).unflatten(1, filters.shape[1:3])
    return _crossfade(knots, x, edges, blocks.capacity)


def _crossfade_backward(
    needs: Any, g: Tensor, knots: Tensor, x: Tensor, edges: Tensor, capacity: int
) -> Gradients:
    rising = g * splitting.progress(edges, x)
    g = torch.cat([g - rising, rising], 1)
    both_ends = torch.cat([knots[:, :, :, :-1], knots[:, :, :, 1:]], 1)
    for_ends, for_x = _project_backward(needs, g, both_ends, x, edges, capacity)
    if for_ends is None:
        return None, for_x
    starts, ends = for_ends.chunk(2, 1)
    return pad(starts, (0, 0, 0, 1)) + pad(ends, (0, 0, 1, 0)), for_x


_crossfade = declare(
    "crossfade", f"Tensor knots, Tensor x, {_BLOCKS}", _empty_output, _crossfade_backward
)


def block_mean(signal: Tensor, blocks: Blocks) -> Tensor:
    """Ê[·] of a real signal over each block, as scalars."""
    sums = _block_sums(signal, blocks.edges, blocks.capacity)
    return sums[..., None] / splitting.frames_in(blocks.edges)


def _block_sums_backward(needs: Any, g: Tensor, signal: Tensor, edges: Tensor, _: int) -> Gradients:
    block, _offset = splitting.locate(edges, signal.shape[-1])
    spread = g.gather(-1, block[:, None, None].expand_as(signal))
    return (spread * splitting.is_valid(edges, signal.shape[-1]),)


_block_sums = declare(
    "block_sums",
    f"Tensor signal, {_BLOCKS}",
    lambda signal, edges, _: signal.new_empty(*signal.shape[:3], edges.shape[1] - 1),
    _block_sums_backward,
    reads_first=never,
)


def covariance(x: Tensor, weights: Tensor, blocks: Blocks) -> Tensor:
    """The matrices Ê[r x xᴴ], for a real signal r that may have one bin for all."""
    return _covariance(x, weights, blocks.edges, blocks.capacity)


def overall_covariance(x: Tensor, weights: Tensor, blocks: Blocks) -> Tensor:
    """As `covariance`, with all frames in one block."""
    return _covariance(x, weights, splitting.ends(blocks.edges), x.shape[-1])


def _covariance_backward(
    needs: Any, g: Tensor, x: Tensor, weights: Tensor, *span: Any
) -> Gradients:
    for_x, for_weights = _covariance_gradients(g, x, weights, *span, needs[0])
    return for_x if needs[0] else None, for_weights.sum_to_size(weights.shape) if needs[1] else None


_covariance_gradients = declare(
    "covariance_backward",
    f"Tensor gradient, Tensor x, Tensor weights, {_BLOCKS}",
    lambda _, x, weights, edges, capacity, with_x=True: (
        if_wanted(x, with_x),
        _empty_real_output(weights, x),
    ),
    results="(Tensor, Tensor)",
    added="bool with_x=True",
)
_covariance = declare(
    "covariance",
    f"Tensor x, Tensor weights, {_BLOCKS}",
    lambda x, weights, edges, _: x.new_empty(
        *weights.shape[:2], x.shape[2], edges.shape[1] - 1, x.shape[1], x.shape[1]
    ),
    _covariance_backward,
)


def weighted_correlation(filters: Tensor, x: Tensor, weights: Tensor, blocks: Blocks) -> Tensor:
    """The vectors Ê[r x xᴴ] w, for a real signal r, and filters for every block."""
    return _weighted_correlation(filters, x, weights, blocks.edges, blocks.capacity)


def _weighted_correlation_backward(needs: Any, *inputs: Any) -> Gradients:
    for_filters, for_x, for_weights = _weighted_correlation_gradients(*inputs, needs[1])
    return for_filters, for_x if needs[1] else None, for_weights


_weighted_correlation_gradients = declare(
    "weighted_correlation_backward",
    f"Tensor gradient, Tensor filters, Tensor x, Tensor weights, {_BLOCKS}",
    lambda _, filters, x, weights, edges, capacity, with_x=True: (
        filters.new_empty(filters.shape),
        if_wanted(x, with_x),
        weights.new_empty(weights.shape),
    ),
    results="(Tensor, Tensor, Tensor)",
    added="bool with_x=True",
)
_weighted_correlation = declare(
    "weighted_correlation",
    f"Tensor filters, Tensor x, Tensor weights, {_BLOCKS}",
    lambda filters, *_: filters.new_empty(filters.shape),
    _weighted_correlation_backward,
)


def mahalanobis(matrices: Tensor, x: Tensor, blocks: Blocks) -> Tensor:
    """The signal xᴴA⁻¹x, for positive definite matrices A."""
    return _mahalanobis(matrices, x, *_span(matrices, x, blocks))


def _mahalanobis_backward(
    needs: Any, g: Tensor, matrices: Tensor, x: Tensor, edges: Tensor, capacity: int
) -> Gradients:
    """Σ g xᴴA⁻¹x is the product of A⁻¹ with a weighted covariance, summed rather than averaged."""
    inverse, for_matrices, for_x = invert(matrices), None, None
    scaled = inverse * edges.diff()[:, None, None, :, None, None]
    if needs[0]:
        for_matrices = multiply(multiply(-inverse, _covariance(x, g, edges, capacity)), scaled)
    if needs[1]:
        for_x, _ = _covariance_gradients(scaled, x, g, edges, capacity)
    return for_matrices, for_x


_mahalanobis = declare(
    "mahalanobis",
    f"Tensor matrices, Tensor x, {_BLOCKS}",
    _empty_real_output,
    _mahalanobis_backward,
)


def delayed_covariance(x: Tensor, weights: Tensor, taps: Tensor, blocks: Blocks) -> Tensor:
    """Σ r z zᴴ over all frames, where z stacks the delayed channels that `taps` names."""
    return _delayed_covariance(x, weights, taps, blocks.lengths)


def _delayed_covariance_backward(
    needs: Any, g: Tensor, x: Tensor, weights: Tensor, taps: Tensor, lengths: Tensor
) -> Gradients:
    delays = Delays(x, taps, lengths)
    stacked = delays.stack(x)
    images = (g + g.mH)[:, 0, :, 0] @ stacked
    for_x = delays.unstack(images * weights.transpose(1, 2))
    return for_x, (stacked.conj() * images).real.sum(2)[:, None] / 2 if needs[1] else None


_delayed_covariance = declare(
    "delayed_covariance",
    f"Tensor x, Tensor weights, {_TAPS}",
    lambda x, _, taps, __: x.new_empty(x.shape[0], 1, x.shape[2], 1, taps.shape[1], taps.shape[1]),
    _delayed_covariance_backward,
)


def delayed_project(filters: Tensor, x: Tensor, taps: Tensor, blocks: Blocks) -> Tensor:
    """The signal wᴴz."""
    return _delayed_project(filters, x, taps, blocks.lengths)


def _delayed_project_backward(
    needs: Any, g: Tensor, filters: Tensor, x: Tensor, taps: Tensor, lengths: Tensor
) -> Gradients:
    return (
        _delayed_correlate(x, g, taps, lengths) if needs[0] else None,
        _delayed_adjoint(filters, g, taps, lengths, x.shape[1]) if needs[1] else None,
    )


_delayed_project = declare(
    "delayed_project",
    f"Tensor filters, Tensor x, {_TAPS}",
    _empty_output,
    _delayed_project_backward,
)


def delayed_correlate(x: Tensor, y: Tensor, taps: Tensor, blocks: Blocks) -> Tensor:
    """The vectors Σ z y* over all frames."""
    return _delayed_correlate(x, y, taps, blocks.lengths)


_delayed_correlate = declare(
    "delayed_correlate",
    f"Tensor x, Tensor y, {_TAPS}",
    lambda x, y, taps, _: x.new_empty(*y.shape[:3], 1, taps.shape[1]),
)


def delayed_adjoint(
    filters: Tensor, y: Tensor, taps: Tensor, blocks: Blocks, channels: int
) -> Tensor:
    """The adjoint of `delayed_project`, from its outputs y to a signal of so many channels."""
    return _delayed_adjoint(filters, y, taps, blocks.lengths, channels)


_delayed_adjoint = declare(
    "delayed_adjoint",
    f"Tensor filters, Tensor y, {_TAPS}, SymInt channels",
    lambda _, y, __, ___, channels: y.new_empty(y.shape[0], channels, *y.shape[2:]),
)
