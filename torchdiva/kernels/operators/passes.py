"""The operators that pass over the frames, with their derivatives."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdiva.kernels import memory, modes, plain, splitting
from torchdiva.kernels.operators.algebra import invert, multiply
from torchdiva.kernels.operators.declaring import Gradients, declare, never
from torchdiva.kernels.stacking import Delays

_BLOCKS = "Tensor edges, SymInt capacity"
_TAPS = "Tensor taps, Tensor lengths"


def _empty_output(filters: Tensor, x: Tensor, *_: Any) -> Tensor:
    return x.new_empty(*filters.shape[:2], *x.shape[2:])


def _empty_real_output(first: Tensor, x: Tensor, *_: Any) -> Tensor:
    return x.new_empty(*first.shape[:2], *x.shape[2:], dtype=x.real.dtype)


def _adjoint(filters: Tensor) -> Tensor:
    return filters.transpose(1, -1).conj()


def _project_backward(needs: Any, g: Tensor, filters: Tensor, x: Tensor, *rest: Any) -> Gradients:
    return (
        correlate(x, g, *rest) if needs[0] else None,
        project(_adjoint(filters), g, *rest) if needs[1] else None,
    )


def _power_backward(needs: Any, g: Tensor, filters: Tensor, x: Tensor, *rest: Any) -> Gradients:
    """Σ g |wᴴx|² is wᴴ times a weighted correlation, for which a loop needs only one pass."""
    edges, _, fused = rest
    if not (fused and needs[1]) or torch.is_grad_enabled():
        return _project_backward(needs, project(2 * filters, x, *rest).mul_(g), filters, x, *rest)
    sums = filters * splitting.frames_in(edges)
    half, for_x, _ = weighted_correlation_backward(sums, filters, x, g, *rest)
    return 2 * half, for_x


def _take_bins_backward(needs: Any, g: Tensor, x: Tensor, index: Tensor, fused: bool) -> Gradients:
    in_pool = fused and modes.is_cpu_inference(g)
    sums = memory.empty(x.shape, x.dtype).zero_() if in_pool else g.new_zeros(x.shape)
    return (sums.scatter_add_(2, index[:, None, :, None].expand_as(g), g),)


def _glide_backward(
    needs: Any, g: Tensor, knots: Tensor, x: Tensor, edges: Tensor, *rest: Any
) -> Gradients:
    rising = g * plain.progress(edges, x)
    g = torch.cat([g - rising, rising], 1)
    both_ends = torch.cat([knots[:, :, :, :-1], knots[:, :, :, 1:]], 1)
    for_ends, for_x = _project_backward(needs, g, both_ends, x, edges, *rest)
    if for_ends is None:
        return None, for_x
    starts, ends = for_ends.chunk(2, 1)
    return pad(starts, (0, 0, 0, 1)) + pad(ends, (0, 0, 1, 0)), for_x


def _correlate_backward(needs: Any, g: Tensor, x: Tensor, y: Tensor, *rest: Any) -> Gradients:
    return (
        project(_adjoint(g), y, *rest) if needs[0] else None,
        project(g, x, *rest) if needs[1] else None,
    )


def _block_sums_backward(
    needs: Any, g: Tensor, signal: Tensor, edges: Tensor, *_: Any
) -> Gradients:
    block, _offset = splitting.locate(edges, signal.shape[-1])
    spread = g.gather(-1, block[:, None, None].expand_as(signal))
    return (spread * splitting.is_valid(edges, signal.shape[-1]),)


def _covariance_backward(
    needs: Any, g: Tensor, x: Tensor, weights: Tensor, *rest: Any
) -> Gradients:
    for_x, for_weights = covariance_backward(g, x, weights, *rest)
    return for_x, for_weights.sum_to_size(weights.shape) if needs[1] else None


def _weighted_correlation_backward(needs: Any, g: Tensor, *inputs: Any) -> Gradients:
    return weighted_correlation_backward(g, *inputs)


def _delayed_covariance_backward(
    needs: Any, g: Tensor, x: Tensor, weights: Tensor, taps: Tensor, lengths: Tensor, _: bool
) -> Gradients:
    delays = Delays(x, taps, lengths)
    stacked = delays.stack(x)
    images = (g + g.mH)[:, 0, :, 0] @ stacked
    for_x = delays.unstack(images * weights.transpose(1, 2))
    return for_x, (stacked.conj() * images).real.sum(2)[:, None] / 2 if needs[1] else None


def _delayed_project_backward(
    needs: Any, g: Tensor, filters: Tensor, x: Tensor, taps: Tensor, lengths: Tensor, _: bool
) -> Gradients:
    g = torch.where(splitting.is_valid(lengths[:, None], x.shape[-1]), g, 0).transpose(1, 2)
    delays = Delays(x, taps, lengths)
    for_filters = (g.conj() @ delays.stack(x).mT).transpose(1, 2)[:, :, :, None]
    if not needs[1]:
        return for_filters, None
    return for_filters, delays.unstack(filters[:, :, :, 0].movedim(1, -1) @ g)


def _distances_backward(
    needs: Any, g: Tensor, matrices: Tensor, x: Tensor, edges: Tensor, capacity: int, fused: bool
) -> Gradients:
    """Σ g xᴴA⁻¹x is the product of A⁻¹ with a weighted covariance, summed rather than averaged."""
    inverse, rest = invert(matrices, fused), (edges, capacity, fused)
    scaled = inverse * edges.diff()[:, None, None, :, None, None]
    return (
        multiply(multiply(-inverse, covariance(x, g, *rest), fused), scaled, fused)
        if needs[0]
        else None,
        _covariance_backward((True, False), scaled, x, g, *rest)[0] if needs[1] else None,
    )


peak = declare(
    "peak", "Tensor x, Tensor edges", lambda x, *_: x.new_empty(x.shape[0], dtype=x.real.dtype)
)
energy = declare(
    "energy",
    "Tensor x, Tensor gains, Tensor edges",
    lambda x, gains, *_: gains.new_empty(*x.shape[:2], 1, x.shape[3]),
)
survey = declare(
    "survey",
    "Tensor x, Tensor bins, Tensor gains, Tensor lengths, int lag, float floor",
    lambda x, _, gains, *__: gains.new_empty(x.shape[0], 3, x.shape[1], x.shape[3]),
)
persistence = declare(
    "persistence",
    "Tensor x, Tensor channel, Tensor gains, SymInt bins, int lag",
    lambda x, _, gains, bins, *__: gains.new_empty(x.shape[0], 3, bins),
)
take_bins = declare(
    "take_bins",
    "Tensor x, Tensor index",
    lambda x, index, _: x.new_empty(*x.shape[:2], index.shape[1], x.shape[3]),
    _take_bins_backward,
    reads_first=never,
)
project = declare(
    "project",
    f"Tensor filters, Tensor x, {_BLOCKS}",
    _empty_output,
    _project_backward,
)
power = declare(
    "power",
    f"Tensor filters, Tensor x, {_BLOCKS}",
    _empty_real_output,
    _power_backward,
)
glide = declare("glide", f"Tensor knots, Tensor x, {_BLOCKS}", _empty_output, _glide_backward)
correlate = declare(
    "correlate",
    f"Tensor x, Tensor y, {_BLOCKS}",
    lambda x, y, edges, *_: x.new_empty(*y.shape[:3], edges.shape[1] - 1, x.shape[1]),
    _correlate_backward,
)
block_sums = declare(
    "block_sums",
    f"Tensor signal, {_BLOCKS}",
    lambda signal, edges, *_: signal.new_empty(*signal.shape[:3], edges.shape[1] - 1),
    _block_sums_backward,
    reads_first=never,
)
covariance = declare(
    "covariance",
    f"Tensor x, Tensor weights, {_BLOCKS}",
    lambda x, weights, edges, *_: x.new_empty(
        *weights.shape[:2], x.shape[2], edges.shape[1] - 1, x.shape[1], x.shape[1]
    ),
    _covariance_backward,
)
covariance_backward = declare(
    "covariance_backward",
    f"Tensor gradient, Tensor x, Tensor weights, {_BLOCKS}",
    lambda _, x, weights, *__: (
        x.new_empty(x.shape),
        weights.new_empty(*weights.shape[:2], *x.shape[2:]),
    ),
    results="(Tensor, Tensor)",
)
weighted_correlation = declare(
    "weighted_correlation",
    f"Tensor filters, Tensor x, Tensor weights, {_BLOCKS}",
    lambda filters, *_: filters.new_empty(filters.shape),
    _weighted_correlation_backward,
)
weighted_correlation_backward = declare(
    "weighted_correlation_backward",
    f"Tensor gradient, Tensor filters, Tensor x, Tensor weights, {_BLOCKS}",
    lambda _, *inputs: tuple(one.new_empty(one.shape) for one in inputs[:3]),
    results="(Tensor, Tensor, Tensor)",
)
delayed_covariance = declare(
    "delayed_covariance",
    f"Tensor x, Tensor weights, {_TAPS}",
    lambda x, _, taps, *__: x.new_empty(x.shape[0], 1, x.shape[2], 1, taps.shape[1], taps.shape[1]),
    _delayed_covariance_backward,
)
delayed_project = declare(
    "delayed_project",
    f"Tensor filters, Tensor x, {_TAPS}",
    _empty_output,
    _delayed_project_backward,
)
distances = declare(
    "distances",
    f"Tensor matrices, Tensor x, {_BLOCKS}",
    _empty_real_output,
    _distances_backward,
)
