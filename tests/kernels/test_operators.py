"""The operators: well formed for torch, and the same on both backends."""

import pytest
import torch

from tests.support.operands import (
    ALL,
    DIFFERENTIABLE,
    RAGGED,
    SMALL,
    arguments,
    operator,
    with_gradients,
)
from tests.support.signals import every_backend, gradients, noise, relative_error
from torchdiva.kernels.cpu import memory, threads
from torchdiva.kernels.ops.declaring import EXPORTED_AS
from torchdiva.kernels.reference import splitting
from torchdiva.kernels.reference.cache import caching

HERMITIAN = {
    *("quadratic", "normalize", "normalized_average", "solve", "mahalanobis", "log_determinant")
}


@pytest.mark.parametrize(
    "dtype", [torch.complex64, pytest.param(torch.complex128, marks=pytest.mark.wide)], ids=str
)
@pytest.mark.parametrize(("channels", "bins"), [(1, 2), (4, 19), (9, 2)])
@pytest.mark.parametrize("name", ALL)
def test_fused_equals_plain(name, channels, bins, dtype):
    results = []
    for backend in ("fused", "plain"):
        inputs = arguments(name, dtype, RAGGED, bins, channels)
        if name in DIFFERENTIABLE:
            inputs = with_gradients(inputs)
        output = operator(name, backend)(*inputs)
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
    name = name.split("/")[0]
    declared = getattr(torch.ops.torchdiva, EXPORTED_AS.get(name, name)).default
    results = torch.library.opcheck(declared, (*inputs, backend == "fused"))
    assert set(results.values()) == {"SUCCESS"}


@every_backend
@pytest.mark.parametrize("name", DIFFERENTIABLE)
@pytest.mark.wide
def test_first_and_second_derivatives(name, backend):
    def run(first, *rest):
        if name in HERMITIAN:
            first = first + first.mH
        return operator(name, backend)(first, *rest)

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
        ("crossfade", [1]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_padding_may_hold_anything(name, signals, backend):
    inputs = list(arguments(name, torch.complex64, RAGGED))
    expected = operator(name, backend)(*inputs)
    is_padding = torch.arange(300) >= torch.tensor(RAGGED)[:, -1, None, None, None]
    for i in signals:
        inputs[i] = inputs[i].masked_fill(is_padding, torch.nan)
    assert torch.equal(operator(name, backend)(*inputs), expected)


@pytest.mark.parametrize("openmp", [True, False])
def test_threads_cover_every_job_once_and_report_errors(openmp, monkeypatch, set_threads):
    set_threads(3)
    if not openmp:
        monkeypatch.setattr(threads, "_openmp", None)
    ranges, large = [], torch.empty(6 << 18).numpy()
    threads.run(lambda first, last, _: ranges.append(range(first, last)), 100, large)
    assert sorted(job for jobs in ranges for job in jobs) == list(range(100))
    sizes = [len(jobs) for jobs in sorted(filter(None, ranges), key=min)]
    assert sizes == [33, 33, 34]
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


def test_spare_memory_is_offered_only_where_torch_accepts_it():
    large = torch.ones(memory.MIN_BYTES)
    assert memory.spare(large).shape == large.shape
    assert memory.spare(large, torch.ones(1, requires_grad=True)) is None
    assert memory.spare(large.to("meta")) is None
    doubled = torch.func.vmap(lambda x: torch.mul(x, 2, out=memory.spare(x)))(large[None])
    assert doubled.eq(2).all()


def test_idle_memory_is_bounded(monkeypatch):
    monkeypatch.setattr(memory, "_idle", {})
    tensors = [memory.empty((100 << 20,), torch.uint8) for _ in range(4)]
    del tensors
    assert 0 < sum(buffer.size for buffer in memory._idle.values()) <= memory.MAX_IDLE_BYTES


def test_indices_are_cached_within_a_call_and_no_longer():
    edges = torch.tensor(SMALL)

    def twice():
        return splitting.is_valid(edges, 5), splitting.is_valid(edges, 5)

    first, again = caching()(twice)()
    assert first is again
    edges[0, -1] = 2
    assert [valid[0].sum() for valid in (first, *twice(), *caching()(twice)())] == [5, 2, 2, 2, 2]
