"""The kernels on the operands of real speech, whose ill-conditioning random ones would hide."""

from collections import Counter
from functools import cache, partial

import pytest
import torch

from tests.support.gpu import DEVICE, assert_close, needs_triton
from tests.support.signals import gradients
from torchdiva import WPE, FastDIVA, FrontEnd
from torchdiva.demo.scene import make_scene
from torchdiva.kernels import agreement, backend
from torchdiva.nn.stft import STFT

pytestmark = [needs_triton, pytest.mark.wide]


@cache
def low_bins(count):
    """Where six close microphones hear nearly the same. It is long enough for all of WPE's taps."""
    return STFT(192)(make_scene().mixture[:, :45000])[:, 4 : 4 + count].contiguous()


@pytest.fixture
def compared(kernels, monkeypatch):
    """Each kernel may be off by as much as single precision takes the definition from double."""
    from torchdiva.kernels.gpu import backend as gpu
    from torchdiva.kernels.gpu.checking import _in_double

    run = gpu.run

    def compare(kernel, definition, *inputs):
        found = run(kernel, definition, *inputs)
        with backend.running("plain", torch.device(DEVICE)):
            expected, exact = definition(*inputs), definition(*map(_in_double, inputs))
        limit = 2e-5 + 4 * agreement.difference(expected, exact)
        assert agreement.difference(found, expected) < limit, kernel.__name__
        return found

    monkeypatch.setattr(gpu, "run", compare)
    return kernels


def results(make, name, x, **options):
    """On the device for the kernels, and in double precision on the CPU for the definitions."""
    device, is_exact = (DEVICE, False) if name == "triton" else ("cpu", True)
    x = x.to(device, torch.promote_types(x.dtype, torch.float64) if is_exact else x.dtype)
    options = {
        key: value.to(device) if torch.is_tensor(value) else value for key, value in options.items()
    }
    module, x = make(backend=name).to(device), x.detach().requires_grad_()
    output = module(x, **options)
    for_x, *rest = gradients(output, [x, *module.parameters()], output.detach())
    return [
        output[None],
        for_x[None],
        *([torch.cat([one.flatten() for one in rest])[None]] if rest else []),
    ]


def assert_agrees(make, x, limits, **options):
    pairs = zip(*(results(make, name, x, **options) for name in ("triton", "plain")), strict=True)
    for (found, expected), limit in zip(pairs, limits, strict=True):
        assert_close(found, expected, limit)


def test_wpe(compared):
    assert_agrees(WPE, low_bins(4), [1e-4, 5e-3])
    assert {"delayed_covariance", "delayed_project", "delayed_correlate", "delayed_adjoint"} <= set(
        compared
    )


@torch.no_grad()
@pytest.mark.parametrize("taps", [None, 2], ids=["solved by torch", "solved by the kernel"])
def test_wpe_without_a_gradient(compared, taps):
    x = low_bins(4)
    found = WPE(taps=taps, backend="triton")(x.to(DEVICE)).cpu()
    assert_close((x - found)[None], (x - WPE(taps=taps, backend="plain")(x.cdouble()))[None], 2e-3)
    assert Counter(compared)["solve"] == (2 if taps else 0)
    assert {"scaled", "residual_power", "subtract_within"} <= set(compared)


def test_the_recommended_layer(compared):
    def make(backend):
        return FrontEnd.pretrained(dereverberate=True, backend=backend).layer

    assert_agrees(make, WPE()(low_bins(12))[..., :150], [1e-3, 2e-2, 5e-3], dry=True)
    assert {"activate_backward", "summarize_backward", "covariance_backward"} <= set(compared)


def test_a_damaged_and_padded_batch(compared):
    x = torch.stack([low_bins(32)[:4, :, 60:120], low_bins(32)[2:, :, 140:200]])
    x[0, 1, :, 20:30], x[1, ..., 45:] = 0, torch.nan

    def make(backend):
        return FastDIVA(num_iterations=1, num_blocks=1, backend=backend)

    assert_agrees(make, x, [1e-3, 1e-2], lengths=torch.tensor([60, 45]))
    assert {"phase_agreement", "phase_stability", "weighted_correlation_backward"} <= set(compared)


@pytest.mark.parametrize("kind", ["turns", "keep all", "two sources"])
def test_the_other_ways_to_extract(compared, kind):
    options = {
        "turns": {"activity": torch.arange(90) < torch.tensor([[70], [30]])},
        "keep all": {"keep": "all"},
    }.get(kind, {})

    def make(backend):
        return FastDIVA(1 + (kind != "keep all"), num_iterations=2, backend=backend)

    assert_agrees(make, low_bins(40)[:4, ::10, 60:150], [2e-3, 2e-2], **options)
    assert ("mahalanobis" in compared) == (kind in ("turns", "keep all"))


def test_the_published_algorithm(compared):
    """Kernel by kernel alone: without loading, no backend's single precision follows double."""
    make = partial(FastDIVA.published, 2, 2, 1, "block_deflation")
    found = results(make, "triton", low_bins(40)[:4, ::10, 60:150])
    assert all(one.isfinite().all() for one in found)
    assert {"combine", "multiply", "quadratic", "solve"} <= set(compared)
