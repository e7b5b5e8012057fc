"""The operators: well formed for torch, and the same on both backends."""

import pytest
import torch

from tests.operands import ALL, DIFFERENTIABLE, RAGGED, SMALL, arguments, operator
from tests.signals import every_backend, gradients, noise, relative_error, uniform
from torchdiva.functional.bands import Bands
from torchdiva.kernels import memory, network, threads


def with_gradients(values):
    def is_data(value):  # The others describe the blocks.
        return torch.is_tensor(value) and value.ndim > 3

    return [value.clone().requires_grad_() if is_data(value) else value for value in values]


@pytest.mark.parametrize(
    "dtype", [torch.complex64, pytest.param(torch.complex128, marks=pytest.mark.wide)], ids=str
)
@pytest.mark.parametrize(("channels", "bins"), [(1, 2), (4, 19), (9, 2)])
@pytest.mark.parametrize("name", ALL)
def test_fused_equals_plain(name, channels, bins, dtype):
    results = []
    for fused in (True, False):
        inputs = arguments(name, dtype, RAGGED, bins, channels)
        if name in DIFFERENTIABLE:
            inputs = with_gradients(inputs)
        output = operator(name)(*inputs, fused)
        results.append([output] if torch.is_tensor(output) else list(output))
        if name in DIFFERENTIABLE:
            leaves = [value for value in inputs if getattr(value, "requires_grad", False)]
            results[-1] += gradients(output, leaves, noise(*output.shape, dtype=output.dtype))
    for found, expected in zip(*results, strict=True):
        assert relative_error(found, expected) < 100 * torch.finfo(dtype).eps


@every_backend
@pytest.mark.parametrize("name", ALL)
@pytest.mark.wide
def test_opcheck(name, backend):
    inputs = arguments(name, torch.complex64, SMALL)
    inputs = with_gradients(inputs) if name in DIFFERENTIABLE else inputs
    declared = getattr(torch.ops.torchdiva, name.split("/")[0]).default
    results = torch.library.opcheck(declared, (*inputs, backend == "fused"))
    assert set(results.values()) == {"SUCCESS"}


@every_backend
@pytest.mark.parametrize("name", DIFFERENTIABLE)
@pytest.mark.wide
def test_first_and_second_derivatives(name, backend):
    def run(first, *rest):
        if name in ("quadratic", "normalize", "balance", "solve", "distances", "log_determinant"):
            first = first + first.mH
        return operator(name)(first, *rest, backend == "fused")

    inputs = with_gradients(arguments(name, torch.complex128, SMALL))
    assert torch.autograd.gradcheck(run, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(run, inputs, fast_mode=True)


@every_backend
@pytest.mark.parametrize(
    ("name", "signals"),
    [
        ("covariance", [0, 1]),
        ("weighted_correlation", [1, 2]),
        ("correlate", [0, 1]),
        ("glide", [1]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_padding_may_hold_anything(name, signals, backend):
    inputs = list(arguments(name, torch.complex64, RAGGED))
    expected = operator(name)(*inputs, backend == "fused")
    is_padding = torch.arange(300) >= torch.tensor(RAGGED)[:, -1, None, None, None]
    for i in signals:
        inputs[i] = inputs[i].masked_fill(is_padding, torch.nan)
    assert torch.equal(operator(name)(*inputs, backend == "fused"), expected)


@pytest.mark.parametrize("width", [1, 16, 24, 41])
@pytest.mark.wide
def test_the_fused_activation_equals_torch(width):
    hidden = 50 + noise(2, 5, 19, width, dtype=torch.float32)
    valid = (torch.arange(19) < torch.tensor([[19], [7]]))[:, None, :, None]
    inputs = hidden, valid, (*(uniform(2, width) - 0.3), 1e-5), uniform(5, 1, width)
    found, expected = (network.activate(*inputs, fused) for fused in (True, False))
    torch.testing.assert_close(found, expected, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize(("bands", "bins"), [(2, 1), (40, 9), (7, 129)])
@pytest.mark.wide
def test_the_fused_modulation_equals_torch(bands, bins):
    one, other = uniform(2, 3, 2, bins, 21)
    inputs = Bands(bands, one).triangles, uniform(3, 2, 3, bands, 21) - 0.5, one, other
    torch.testing.assert_close(*(network.modulate(*inputs, fused) for fused in (True, False)))


@pytest.mark.parametrize("width", [1, 24])
@pytest.mark.wide
def test_the_fused_merge_equals_torch(width):
    (total, hidden), by_frame = uniform(2, 2, 5, 19, width), uniform(2, 1, 19, width)
    terms = hidden, by_frame, uniform(2, 5, 1, width)
    found, expected = (network.merge(total.clone(), *terms, fused) for fused in (True, False))
    torch.testing.assert_close(found, expected)


@pytest.fixture
def three_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(before)


@pytest.mark.usefixtures("three_threads")
@pytest.mark.parametrize("openmp", [True, False])
@pytest.mark.parametrize("megabytes", [6, 80])
def test_threads_cover_every_job_once_and_report_errors(openmp, megabytes, monkeypatch):
    if not openmp:
        monkeypatch.setattr(threads, "_openmp", None)
    ranges, large = [], torch.empty(megabytes << 18).numpy()
    threads.run(lambda first, last, _: ranges.append(range(first, last)), 100, large)
    assert sorted(job for jobs in ranges for job in jobs) == list(range(100))
    sizes = [len(jobs) for jobs in sorted(filter(None, ranges), key=min)]
    if megabytes == 6:
        assert sizes == [33, 33, 34]
    else:  # The last are short, so that the threads end together.
        assert sizes == sorted(sizes, reverse=True)
        assert sizes[-1] <= 3 < sizes[0] < 33
    with pytest.raises(ZeroDivisionError):
        threads.run(lambda first, last, _: 1 / (last - 100), 100, large)


def test_memory_is_used_again_only_once_every_view_is_gone(monkeypatch):
    monkeypatch.setattr(memory, "_idle", {})
    view = memory.empty((1000, 1000), torch.complex64)[0].numpy()
    address = view.ctypes.data
    other = memory.empty((1000, 1000), torch.complex64)
    assert other.data_ptr() != address
    del view
    assert memory.empty((1000, 1999), torch.float32).data_ptr() == address


def test_idle_memory_is_bounded(monkeypatch):
    monkeypatch.setattr(memory, "_idle", {})
    tensors = [memory.empty((100 << 20,), torch.uint8) for _ in range(4)]
    del tensors
    assert 0 < sum(buffer.size for buffer in memory._idle.values()) <= memory.MAX_IDLE_BYTES
