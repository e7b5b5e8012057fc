"""The kernels as `torch.library` operators. See `plain` for what they compute.

Derivatives are written with the same few operators, or for the delayed ones in plain torch.
Backward can therefore be differentiated, and keeps the data once rather than once per iteration.
The last argument of each operator, `fused`, asks for the compiled loops if the data is on the CPU.
"""

import importlib
from collections.abc import Callable
from functools import cache
from types import ModuleType
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdiva import precision
from torchdiva.kernels import memory, modes, plain, splitting

Gradients = tuple[Tensor | None, ...]
_BLOCKS = "Tensor edges, SymInt capacity"
_TAPS = "Tensor taps, Tensor lengths"


def _operator(
    name: str,
    arguments: str,
    empty_result: Callable[..., Any],
    backward: Callable[..., Gradients] | None = None,
    results: str = "Tensor",
) -> Callable[..., Any]:
    """Declare an operator. `backward(needs, gradient, *inputs)` covers its leading inputs."""

    def run(*inputs: Any) -> Any:
        if inputs[-1] and inputs[0].device.type == "cpu":
            return getattr(_fused(), name)(*inputs[:-1])
        with precision.full(inputs[0].device):
            result = getattr(plain, name)(*inputs[:-1])
        return _dense(result) if isinstance(result, Tensor) else tuple(map(_dense, result))

    def remember(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(*(value for value in inputs if isinstance(value, Tensor)))
        ctx.options = [value for value in inputs if not isinstance(value, Tensor)]

    def differentiate(ctx: Any, gradient: Tensor) -> Gradients:
        assert backward is not None
        needs = ctx.needs_input_grad
        with precision.full(gradient.device):
            gradients = backward(needs, gradient, *ctx.saved_tensors, *ctx.options)
        return gradients + (None,) * (len(needs) - len(gradients))

    qualified = f"torchdiva::{name}"
    torch.library.define(qualified, f"({arguments}, bool fused) -> {results}")
    torch.library.impl(qualified, "default", run)
    torch.library.register_fake(qualified, empty_result)
    if backward is not None:
        torch.library.register_autograd(qualified, differentiate, setup_context=remember)
    operator = getattr(torch.ops.torchdiva, name).default
    # On a small input, the way through the dispatcher takes as long as the loop.
    return lambda *inputs: run(*inputs) if modes.is_cpu_inference(*inputs) else operator(*inputs)


@cache
def _fused() -> ModuleType:
    """Not imported before it is needed, since numba is slow to load."""
    return importlib.import_module("torchdiva.kernels.fused")


def _dense(tensor: Tensor) -> Tensor:
    return tensor.resolve_conj().contiguous()


def _empty_output(filters: Tensor, x: Tensor, *_: Any) -> Tensor:
    return x.new_empty(*filters.shape[:2], *x.shape[2:])


def _for_each_block(matrices: Tensor, gains: Tensor, fused: bool) -> Tensor:
    """Matrices with one block, or one for each, times real gains for each block."""
    if matrices.shape[3] > 1 or gains.shape[3] == 1:
        return matrices * gains[..., None, None]
    column, row = (
        gains[:, :, :, None, :, None].to(matrices.dtype),
        matrices.flatten(4)[..., None, :],
    )
    return multiply(column, row, fused)[:, :, :, 0].unflatten(4, matrices.shape[4:])


def _outer(left: Tensor, right: Tensor, fused: bool) -> Tensor:
    return multiply(left[..., None], right.conj()[..., None, :], fused)


def _adjoint(filters: Tensor) -> Tensor:
    return filters.transpose(1, -1).conj()


def _project_backward(needs: Any, g: Tensor, filters: Tensor, x: Tensor, *rest: Any) -> Gradients:
    return (
        correlate(x, g, *rest) if needs[0] else None,
        project(_adjoint(filters), g, *rest) if needs[1] else None,
    )


def _power_backward(needs: Any, g: Tensor, filters: Tensor, x: Tensor, *rest: Any) -> Gradients:
    return _project_backward(needs, g * project(2 * filters, x, *rest), filters, x, *rest)


def _take_bins_backward(needs: Any, g: Tensor, x: Tensor, index: Tensor, fused: bool) -> Gradients:
    in_pool = fused and modes.is_cpu_inference(g)
    sums = memory.empty(x.shape, x.dtype).zero_() if in_pool else torch.zeros_like(x)
    return (sums.scatter_add_(2, index[:, None, :, None].expand_as(g), g),)


def _glide_backward(
    needs: Any, g: Tensor, knots: Tensor, x: Tensor, edges: Tensor, *rest: Any
) -> Gradients:
    rising = g * plain.progress(edges, x)
    g = torch.cat([g - rising, rising], 1)
    for_ends, for_x = _project_backward(needs, g, plain.both_ends(knots), x, edges, *rest)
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
    if torch.is_grad_enabled():  # A second derivative is wanted, which the operator lacks.
        for_x, for_weights = plain.covariance_backward(g, x, weights, *rest[:-1])
    else:
        for_x, for_weights = covariance_backward(g, x, weights, *rest)
    return for_x, for_weights.sum_to_size(weights.shape) if needs[1] else None


def _delayed_covariance_backward(
    needs: Any, g: Tensor, x: Tensor, weights: Tensor, taps: Tensor, lengths: Tensor, _: bool
) -> Gradients:
    stacked = plain.stack(x, taps, lengths)
    images = (g + g.mH)[:, 0, :, 0] @ stacked
    for_x = plain.unstack(images * weights.transpose(1, 2), x, taps, lengths)
    return for_x, (stacked.conj() * images).real.sum(2)[:, None] / 2 if needs[1] else None


def _delayed_project_backward(
    needs: Any, g: Tensor, filters: Tensor, x: Tensor, taps: Tensor, lengths: Tensor, _: bool
) -> Gradients:
    g = torch.where(splitting.is_valid(lengths[:, None], x.shape[-1]), g, 0).transpose(1, 2)
    for_filters = (g.conj() @ plain.stack(x, taps, lengths).mT).transpose(1, 2)[:, :, :, None]
    if not needs[1]:
        return for_filters, None
    return for_filters, plain.unstack(filters[:, :, :, 0].movedim(1, -1) @ g, x, taps, lengths)


def _multiply_backward(
    needs: Any, g: Tensor, matrices: Tensor, right: Tensor, fused: bool
) -> Gradients:
    for_matrices = for_right = None
    if needs[0]:
        products = _outer(g, right, fused) if right.ndim == 5 else multiply(g, right.mH, fused)
        for_matrices = products.sum_to_size(matrices.shape)
    if needs[1]:
        for_right = multiply(matrices.mH, g, fused).sum_to_size(right.shape)
    return for_matrices, for_right


def _power_steps_backward(
    needs: Any, g: Tensor, matrices: Tensor, vectors: Tensor, count: int, fused: bool
) -> Gradients:
    states, gains = [vectors], []
    for _ in range(count):
        product = multiply(matrices, states[-1], fused)
        gains.append(plain.inverse_norm(product))
        states.append(product * gains[-1])
    adjoint, for_products = _dense(matrices.mH), []
    # Only the last scaling has an effect, so the others count as constants.
    g = g - states[-1] * (states[-1].conj() * g).sum(-1, keepdim=True).real
    for gain in reversed(gains):
        for_products.append(g * gain)
        g = multiply(adjoint, for_products[-1], fused)
    left, right = torch.stack(for_products[::-1], -1), torch.stack(states[:-1], -2).conj()
    return multiply(left, right, fused), g


def _quadratic_backward(
    needs: Any, g: Tensor, matrices: Tensor, vectors: Tensor, fused: bool
) -> Gradients:
    for_matrices = for_vectors = None
    if needs[0]:
        outer = _outer(vectors, vectors, fused)
        for_matrices = _for_each_block(outer, g, fused).sum_to_size(matrices.shape)
    if needs[1]:
        products = multiply(matrices, vectors, fused)
        for_vectors = (2 * g[..., None] * products).sum_to_size(vectors.shape)
    return for_matrices, for_vectors


def _combine_backward(
    needs: Any, g: Tensor, matrices: Tensor, coefficients: Tensor, fused: bool
) -> Gradients:
    for_matrices = for_coefficients = None
    if needs[0]:
        for_matrices = _for_each_block(g, coefficients, fused).sum_to_size(matrices.shape)
    if needs[1]:
        for_coefficients = _overlaps(matrices, g, fused)
    return for_matrices, for_coefficients


def _overlaps(matrices: Tensor, others: Tensor, fused: bool) -> Tensor:
    """Re tr(BᴴAᵗ)."""
    return multiply(matrices.flatten(4)[..., None, :], others.conj().flatten(4), fused)[..., 0].real


def _add_scaled_backward(
    needs: Any, g: Tensor, matrices: Tensor, coefficients: Tensor, others: Tensor, fused: bool
) -> Gradients:
    return (
        g,
        _overlaps(g, others, fused) if needs[1] else None,
        combine(g, coefficients, fused).sum_to_size(others.shape) if needs[2] else None,
    )


def _solve_backward(
    needs: Any, g: Tensor, matrices: Tensor, right: Tensor, fused: bool
) -> Gradients:
    for_right = solve(matrices, g, fused)
    if not needs[0]:
        return None, for_right
    for_matrices = multiply(-for_right, solve(matrices, right, fused).mH, fused)
    return for_matrices.sum_to_size(matrices.shape), for_right


def _inverse(matrices: Tensor, fused: bool) -> Tensor:
    return solve(matrices, plain.identity(matrices).expand_as(matrices), fused)


def _distances_backward(
    needs: Any, g: Tensor, matrices: Tensor, x: Tensor, edges: Tensor, capacity: int, fused: bool
) -> Gradients:
    """Σ g xᴴA⁻¹x is the product of A⁻¹ with a weighted covariance, summed rather than averaged."""
    inverse, rest = _inverse(matrices, fused), (edges, capacity, fused)
    scaled = inverse * edges.diff()[:, None, None, :, None, None]
    return (
        multiply(multiply(-inverse, covariance(x, g, *rest), fused), scaled, fused)
        if needs[0]
        else None,
        _covariance_backward((True, False), scaled, x, g, *rest)[0] if needs[1] else None,
    )


def _log_determinant_backward(needs: Any, g: Tensor, matrices: Tensor, fused: bool) -> Gradients:
    return (g[..., None, None] * _inverse(matrices, fused),)


peak = _operator(
    "peak", "Tensor x, Tensor edges", lambda x, *_: x.new_empty(x.shape[0], dtype=x.real.dtype)
)
energy = _operator(
    "energy",
    "Tensor x, Tensor gains, Tensor edges",
    lambda x, gains, *_: gains.new_empty(*x.shape[:2], 1, x.shape[3]),
)
survey = _operator(
    "survey",
    "Tensor x, Tensor bins, Tensor gains, Tensor lengths, int lag, float floor",
    lambda x, _, gains, *__: gains.new_empty(x.shape[0], 3, x.shape[1], x.shape[3]),
)
persistence = _operator(
    "persistence",
    "Tensor x, Tensor channel, Tensor gains, SymInt bins, int lag",
    lambda x, _, gains, bins, *__: gains.new_empty(x.shape[0], 3, bins),
)
take_bins = _operator(
    "take_bins",
    "Tensor x, Tensor index",
    lambda x, index, _: x.new_empty(*x.shape[:2], index.shape[1], x.shape[3]),
    _take_bins_backward,
)
project = _operator(
    "project",
    f"Tensor filters, Tensor x, {_BLOCKS}",
    _empty_output,
    _project_backward,
)
power = _operator(
    "power",
    f"Tensor filters, Tensor x, {_BLOCKS}",
    lambda filters, x, *_: x.new_empty(*filters.shape[:2], *x.shape[2:], dtype=x.real.dtype),
    _power_backward,
)
glide = _operator("glide", f"Tensor knots, Tensor x, {_BLOCKS}", _empty_output, _glide_backward)
correlate = _operator(
    "correlate",
    f"Tensor x, Tensor y, {_BLOCKS}",
    lambda x, y, edges, *_: x.new_empty(*y.shape[:3], edges.shape[1] - 1, x.shape[1]),
    _correlate_backward,
)
block_sums = _operator(
    "block_sums",
    f"Tensor signal, {_BLOCKS}",
    lambda signal, edges, *_: signal.new_empty(*signal.shape[:3], edges.shape[1] - 1),
    _block_sums_backward,
)
covariance = _operator(
    "covariance",
    f"Tensor x, Tensor weights, {_BLOCKS}",
    lambda x, weights, edges, *_: x.new_empty(
        *weights.shape[:2], x.shape[2], edges.shape[1] - 1, x.shape[1], x.shape[1]
    ),
    _covariance_backward,
)
covariance_backward = _operator(
    "covariance_backward",
    f"Tensor gradient, Tensor x, Tensor weights, {_BLOCKS}",
    lambda _, x, weights, *__: (
        x.new_empty(x.shape),
        weights.new_empty(*weights.shape[:2], *x.shape[2:]),
    ),
    results="(Tensor, Tensor)",
)
delayed_covariance = _operator(
    "delayed_covariance",
    f"Tensor x, Tensor weights, {_TAPS}",
    lambda x, _, taps, *__: x.new_empty(x.shape[0], 1, x.shape[2], 1, taps.shape[1], taps.shape[1]),
    _delayed_covariance_backward,
)
delayed_project = _operator(
    "delayed_project",
    f"Tensor filters, Tensor x, {_TAPS}",
    _empty_output,
    _delayed_project_backward,
)
multiply = _operator(
    "multiply",
    "Tensor matrices, Tensor vectors",
    lambda matrices, right, _: right.new_empty(
        *torch.broadcast_shapes(matrices.shape[:4], right.shape[:4]),
        matrices.shape[4],
        *right.shape[5:],
    ),
    _multiply_backward,
)
power_steps = _operator(
    "power_steps",
    "Tensor matrices, Tensor vectors, int count",
    lambda _, vectors, *__: vectors.new_empty(vectors.shape),
    _power_steps_backward,
)
quadratic = _operator(
    "quadratic",
    "Tensor matrices, Tensor vectors",
    lambda matrices, vectors, _: vectors.new_empty(
        torch.broadcast_shapes(matrices.shape[:4], vectors.shape[:4]), dtype=vectors.real.dtype
    ),
    _quadratic_backward,
)
combine = _operator(
    "combine",
    "Tensor matrices, Tensor coefficients",
    lambda matrices, coefficients, _: matrices.new_empty(
        *coefficients.shape[:3], 1, *matrices.shape[4:]
    ),
    _combine_backward,
)
add_scaled = _operator(
    "add_scaled",
    "Tensor matrices, Tensor coefficients, Tensor others",
    lambda matrices, *_: matrices.new_empty(matrices.shape),
    _add_scaled_backward,
)
with_neighbours = _operator(
    "with_neighbours",
    "Tensor statistics, float weight",
    lambda statistics, *_: statistics.new_empty(statistics.shape),
    lambda _, g, __, *rest: (with_neighbours(g, *rest),),
)
solve = _operator(
    "solve",
    "Tensor matrices, Tensor right",
    lambda matrices, right, _: right.new_empty(right.shape),
    _solve_backward,
)
distances = _operator(
    "distances",
    f"Tensor matrices, Tensor x, {_BLOCKS}",
    lambda matrices, x, *_: x.new_empty(*matrices.shape[:2], *x.shape[2:], dtype=x.real.dtype),
    _distances_backward,
)
log_determinant = _operator(
    "log_determinant",
    "Tensor matrices",
    lambda matrices, _: matrices.new_empty(matrices.shape[:4], dtype=matrices.real.dtype),
    _log_determinant_backward,
)
whitener = _operator(
    "whitener",
    "Tensor matrices",
    lambda matrices, _: matrices.new_empty(*matrices.shape[:2], 2, *matrices.shape[2:]),
)
