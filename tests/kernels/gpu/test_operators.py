"""Each operator's Triton kernel beside its definition, with the tiles that it has on a GPU."""

import math
import mmap
import sys

import pytest
import torch

from tests.support.gpu import DEVICE, assert_close, needs_triton, on_device
from tests.support.operands import (
    DIFFERENTIABLE,
    SMALL,
    WITH_KERNELS,
    arguments,
    operator,
    with_gradients,
)
from tests.support.signals import gradients, noise

pytestmark = [needs_triton, pytest.mark.usefixtures("_tiles_of_a_gpu")]

# Blocks that are empty, short and longer than a tile, and an item with no frames.
RAGGED = [[0, 3, 3, 70], [0, 8, 25, 41], [0, 0, 0, 0]]


def with_nan_in_the_padding(inputs, edges):
    lengths = torch.tensor(edges)[:, -1, None, None, None]
    is_padding = torch.arange(lengths.max()) >= lengths

    def is_signal(value):
        return torch.is_tensor(value) and value.ndim == 4 and value.shape[-1] == lengths.max()

    return [x.masked_fill(is_padding, torch.nan) if is_signal(x) else x for x in inputs]


def results(name, backend, inputs):
    inputs = with_gradients(inputs) if name in DIFFERENTIABLE else inputs
    output = operator(name, backend)(*inputs)
    if name not in DIFFERENTIABLE:
        return output
    leaves = [value for value in inputs if getattr(value, "requires_grad", False)]
    direction = noise(*output.shape, dtype=output.dtype).to(output.device)
    return output, gradients(output, leaves, direction)


@pytest.mark.parametrize(
    ("channels", "bins", "edges"),
    [
        (3, 2, SMALL),
        *(
            pytest.param(*shape, marks=pytest.mark.wide)
            for shape in [(1, 2, RAGGED), (6, 5, RAGGED), (9, 2, RAGGED)]
        ),
    ],
    ids=lambda value: str(value) if isinstance(value, int) else "",
)
@pytest.mark.parametrize("name", WITH_KERNELS)
def test_a_kernel_equals_its_definition(name, channels, bins, edges, kernels):
    inputs = arguments(name, torch.complex64, edges, bins, channels)
    has_lengths = name not in ("take_bins", "phase_stability")
    given = with_nan_in_the_padding(inputs, edges) if has_lengths else inputs
    found = results(name, "triton", on_device(given))
    assert kernels[0] == name.split("/")[0]
    assert_close(found, results(name, "plain", inputs), 100 * torch.finfo(torch.float32).eps)


@pytest.mark.parametrize("name", WITH_KERNELS)
@pytest.mark.wide
def test_many_channels_take_a_kernel_or_the_definition(name, kernels):
    inputs = arguments(name, torch.complex64, SMALL, channels=33)
    assert_close(
        operator(name, "triton")(*on_device(inputs)), operator(name, "plain")(*inputs), 1e-4
    )
    is_factored = name in ("solve", "whitener", "log_determinant", "mahalanobis")
    assert bool(kernels) != (is_factored or name == "delayed_adjoint")


@pytest.mark.parametrize(
    "name", ["project", "power", "crossfade", "delayed_project", "delayed_correlate"]
)
@pytest.mark.wide
def test_more_sources_than_a_program_takes(name, kernels):
    inputs, place = list(arguments(name, torch.complex64, SMALL)), int(name == "delayed_correlate")
    inputs[place] = noise(2, 11, *inputs[place].shape[2:], seed=5)
    assert_close(
        operator(name, "triton")(*on_device(inputs)), operator(name, "plain")(*inputs), 1e-5
    )
    assert kernels == [name]


@pytest.mark.parametrize("name", ["delayed_covariance", "delayed_project", "delayed_correlate"])
@pytest.mark.wide
def test_more_rows_than_a_tile(name, kernels):
    first, second, _, lengths = arguments(name, torch.complex64, RAGGED[:2], bins=1)
    taps = torch.stack([torch.arange(70) % 3, torch.arange(70) // 3], 1).repeat(2, 1, 1)
    inputs = noise(2, 4, 1, 1, 70) if name == "delayed_project" else first, second, taps, lengths
    assert_close(
        operator(name, "triton")(*on_device(inputs)), operator(name, "plain")(*inputs), 1e-5
    )
    assert kernels == [name]


@pytest.mark.parametrize("name", ["covariance", "solve", "delayed_correlate"])
def test_double_precision_keeps_its_digits(name, kernels):
    inputs = arguments(name, torch.complex128, SMALL)
    assert_close(
        operator(name, "triton")(*on_device(inputs)), operator(name, "plain")(*inputs), 1e-14
    )
    assert kernels == [name] * (name == "delayed_correlate")


@pytest.mark.parametrize("backend", ["triton", "fused", "plain"])
@pytest.mark.parametrize(
    ("name", "place"),
    [
        ("covariance_backward", 0),
        ("weighted_correlation_backward", 1),
        ("normalized_average_backward", 0),
    ],
)
def test_a_gradient_that_nobody_needs_is_left_out(name, place, backend):
    inputs = arguments(name, torch.complex64, SMALL)
    expected = list(operator(name, "plain")(*inputs))
    expected[place] = expected[place].new_empty(0)
    found = operator(name, backend)(*(on_device(inputs) if backend == "triton" else inputs), False)
    assert_close(found, expected, 1e-5)


@pytest.mark.parametrize(
    "name", ["peak", "normalize", "normalized_average", "power_steps", "solve"]
)
def test_a_nan_shows_in_its_item_alone(name, kernels):
    first, *rest = arguments(name, torch.complex64, SMALL)
    first[0] = torch.nan
    found = operator(name, "triton")(*on_device([first, *rest]))
    assert found[0].isnan().all()
    assert found[1].isfinite().all()


def with_unbacked_padding(signal, frames):
    """Only the pages that are touched get memory."""
    shape, no_reserve = (*signal.shape[:3], frames), 0x4000
    flags = mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | no_reserve
    try:
        memory = mmap.mmap(-1, math.prod(shape) * signal.itemsize, flags)
    except OSError:
        pytest.skip("needs a system that overcommits memory")
    padded = torch.frombuffer(memory, dtype=signal.dtype).view(shape)
    padded[..., : signal.shape[3]] = signal
    return padded


@pytest.mark.skipif(DEVICE != "cpu" or sys.platform != "linux", reason="needs Linux's memory")
@pytest.mark.parametrize(
    "name",
    [
        *("peak", "covariance", "correlate", "weighted_correlation", "block_sums"),
        *("delayed_covariance", "delayed_correlate"),
    ],
)
@pytest.mark.wide
def test_offsets_beyond_32_bits(name, kernels):
    """These read no padding and write none. For the others, the compiled code is examined."""
    inputs = arguments(name, torch.complex64, SMALL)
    is_signal = [torch.is_tensor(x) and x.ndim == 4 for x in inputs]
    huge = [
        with_unbacked_padding(x, 1 << 30) if it else x
        for x, it in zip(inputs, is_signal, strict=True)
    ]
    assert max(x.numel() for x in huge if torch.is_tensor(x)) > 1 << 32
    assert_close(operator(name, "triton")(*huge), operator(name, "plain")(*inputs), 1e-5)
    assert kernels == [name]
