"""What can be shown about GPUs without one. `tests/kernels/gpu` has what also runs on one."""

import subprocess
import sys
import warnings
from collections import deque
from functools import partial
from unittest import mock

import pytest
import torch
from torch._subclasses import FakeTensorMode

from tests.support.devices import NONDETERMINISTIC, SYNCHRONISING, Recorder
from tests.support.signals import (
    default_and_published,
    every_scheme,
    noise,
    output_and_gradient,
    relative_error,
    uniform,
)
from torchdiva import FastDIVA, FrontEnd
from torchdiva._utils import checks, late_checks, precision
from torchdiva.kernels import numerics
from torchdiva.kernels.reference import parts


def talkers():
    loudness = uniform(3, 40).repeat_interleave(100, 1) ** 3
    return noise(3, 3, dtype=torch.float32) @ (loudness * noise(3, 4000, dtype=torch.float32))


def arguments(front_end, device, masked):
    frames, bins = front_end.stft.num_frames(3000), front_end.stft.window_length // 2 + 1
    options = {
        "lengths": torch.full((2,), 2000, device=device),
        "mask": torch.ones(2, 3, bins, frames, device=device) if masked else None,
        "init": torch.ones(2, 3, bins, 4, dtype=torch.complex64, device=device),
    }
    return torch.ones(2, 4, 3000, device=device), options


blind_and_masked = pytest.mark.parametrize("masked", [False, True], ids=["blind", "masked"])


@default_and_published
@every_scheme
@blind_and_masked
@pytest.mark.wide
def test_meta_forward_and_backward(make, scheme, masked):
    front_end = FrontEnd(1000, make(3, 2, 2, scheme))
    waveform, options = arguments(front_end, "meta", masked)
    output, gradient = output_and_gradient(front_end, waveform, **options)
    assert (output.shape, gradient.shape) == ((2, 3, 3000), waveform.shape)
    assert output.is_meta


@default_and_published
@every_scheme
@pytest.mark.wide
def test_fake_cuda(make, scheme):
    """The recorder opens the operators, so that a stray CPU tensor inside them is caught too."""
    front_end = FrontEnd(1000, make(3, 2, 1, scheme))
    with FakeTensorMode(), Recorder() as recorder:
        waveform, options = arguments(front_end, "cuda", masked=False)
        output = front_end(waveform, **options)
    assert (output.device.type, output.shape) == ("cuda", (2, 3, 3000))
    assert "searchsorted" in recorder.names


@default_and_published
@every_scheme
@blind_and_masked
@pytest.mark.wide
def test_nothing_waits_for_the_device(make, scheme, masked):
    front_end = FrontEnd(1000, make(3, 2, 2, scheme, backend="plain"))
    waveform, options = arguments(front_end, "cpu", masked)
    with Recorder() as recorder:
        output_and_gradient(front_end, waveform, **options)
    assert {"covariance_backward", "linalg_cholesky_ex"} <= recorder.names
    assert not recorder.names & SYNCHRONISING


def busy_calls():
    """Their outputs and gradients, computed on demand. Between them, they reach every stage."""
    layers = FastDIVA(backend="plain"), FastDIVA(2, num_iterations=2, backend="plain")
    activity = torch.arange(4000) < torch.tensor([[3000], [1500]])
    trained = FrontEnd.pretrained(dereverberate=True, backend="plain", num_iterations=7).layer
    calls = [
        (FrontEnd(4000, layers[0]), talkers() + 1, {}),
        (FrontEnd(2000, layers[1]), talkers(), {"activity": activity}),
        (FrontEnd(2000, layers[1]), talkers(), {}),
        (FrontEnd(2000, trained, dereverberate=True), talkers(), {}),
    ]
    return (output_and_gradient(front_end, x, **options) for front_end, x, options in calls)


@pytest.mark.wide
def test_no_stage_waits_or_is_refused_in_deterministic_mode():
    calls = busy_calls()
    with Recorder() as recorder:
        assert len(list(calls)) == 4
    assert "delayed_covariance" in recorder.names
    assert not recorder.names & (NONDETERMINISTIC | SYNCHRONISING)


class WithoutComplexKernels(Recorder):
    """As Apple's MPS is."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        if operation.overloadpacket.__name__.startswith(
            ("gather", "scatter", "linalg_chol", "linalg_solve")
        ):
            assert not args[0].is_complex(), operation
        return super().__torch_dispatch__(operation, types, args, kwargs)


@pytest.mark.wide
def test_a_device_without_complex_solves_and_gathers_gets_real_ones(monkeypatch):
    expected = list(busy_calls())
    monkeypatch.setattr(numerics, "REAL_ONLY", {"cpu"})
    with WithoutComplexKernels():
        for found, results in zip(busy_calls(), expected, strict=True):
            assert max(map(relative_error, found, results)) < 1e-3


@pytest.mark.parametrize("guided", [False, True], ids=["blind", "guided"])
@pytest.mark.wide
def test_a_large_signal_is_taken_in_parts_to_the_same_end(monkeypatch, guided):
    front_end = FrontEnd(2000, FastDIVA(backend="plain"), dereverberate=guided)
    options = {"activity": torch.arange(4000) < torch.tensor([[3000], [1500]])} if guided else {}
    expected = output_and_gradient(front_end, talkers(), **options)
    monkeypatch.setattr(parts, "LARGE_BYTES", 1000)
    found = output_and_gradient(front_end, talkers(), **options)
    assert max(map(relative_error, found, expected)) < 1e-4


class Rounding(Recorder):
    """Does to the factors of matrix products what a GPU does while TF32 is on."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        is_product = operation.overloadpacket.__name__ in ("mm", "bmm")
        if is_product and torch.backends.cuda.matmul.fp32_precision == "tf32":
            args = [self.rounded(factor) for factor in args]
        return super().__torch_dispatch__(operation, types, args, kwargs)

    def rounded(self, x):
        if x.is_complex():
            return torch.view_as_complex(self.rounded(torch.view_as_real(x.resolve_conj())))
        return x if x.dtype != torch.float32 else (x.view(torch.int32) + 4096 & -8192).view(x.dtype)


TF32_SWITCHES = {
    "as SpeechBrain does": lambda: setattr(torch.backends.cuda.matmul, "allow_tf32", True),
    "by precision": lambda: torch.set_float32_matmul_precision("high"),
    "the newer way": lambda: setattr(torch.backends.cuda.matmul, "fp32_precision", "tf32"),
}


@pytest.fixture(params=TF32_SWITCHES)
def switch_tf32_on(request):
    yield TF32_SWITCHES[request.param]
    torch.set_float32_matmul_precision("highest")


@pytest.mark.wide
def test_tf32_changes_nothing_and_is_left_as_it_was(switch_tf32_on):
    def switches():
        return [x.matmul.fp32_precision for x in (torch.backends.cuda, torch.backends.mkldnn)]

    front_end = FrontEnd(2000, FastDIVA(2, num_iterations=3, backend="plain"))
    waveform, square = talkers(), noise(9, 9)
    expected = output_and_gradient(front_end, waveform)
    switch_tf32_on()
    before = switches()
    with Rounding():
        found, product = output_and_gradient(front_end, waveform), square @ square
    assert relative_error(product, square.cdouble() @ square.cdouble()) > 1e-4
    assert relative_error(found[0], expected[0]) < 1e-6
    assert relative_error(found[1], expected[1]) < 3e-4
    with pytest.raises(ValueError, match="mask"):
        front_end(waveform, mask=torch.ones(1, 1, 1))
    assert switches() == before


def test_tf32_stays_off_until_the_last_call_is_over(switch_tf32_on):
    switch_tf32_on()
    first, second = (precision.full(torch.device("cpu")) for _ in range(2))
    first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
    assert not torch.backends.cuda.matmul.allow_tf32
    second.__exit__(None, None, None)
    assert torch.backends.cuda.matmul.fp32_precision == "tf32"


class Convolutions(Recorder):
    """Notes the precision that cuDNN would take for each."""

    def __init__(self):
        super().__init__()
        self.precisions = {}

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        if operation.namespace == "aten" and "convolution" in (name := operation.__name__):
            self.precisions.setdefault(name, set()).add(torch.backends.cudnn.conv.fp32_precision)
        return super().__torch_dispatch__(operation, types, args, kwargs)


@pytest.mark.wide
def test_no_convolution_takes_tf32_forward_or_backward():
    with Convolutions() as seen:
        output_and_gradient(FrontEnd.pretrained(backend="plain"), talkers())
    assert seen.precisions == {
        "convolution.default": {"ieee"},
        "convolution_backward.default": {"ieee"},
    }
    assert torch.backends.cudnn.allow_tf32
    with torch.backends.flags(fp32_precision="ieee"):  # The wider switch still reaches cuDNN's.
        assert torch.backends.cudnn.fp32_precision == "ieee"


@pytest.mark.wide
def test_convolutions_that_were_told_to_take_tf32_are_left_so():
    program = """
import torch
from torchdiva._utils.tf32 import convolving_without_tf32
cudnn = torch.backends.cudnn
cudnn.allow_tf32 = True
with convolving_without_tf32():
    assert cudnn.conv.fp32_precision == "ieee"
assert (cudnn.allow_tf32, cudnn.conv.fp32_precision, cudnn.fp32_precision) == (True, "tf32", "none")
"""
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize("device", ["cpu", "meta"])
def test_lengths_are_never_asserted_on_a_device(device):
    with Recorder() as recorder:
        lengths = torch.full((2,), 99, device=device)
        FastDIVA(num_iterations=1)(torch.ones(2, 3, 4, 5, device=device), lengths)
    assert "_assert_async" not in recorder.names


def test_lengths_on_a_gpu_are_reported_once_they_have_arrived(monkeypatch):
    arrival = mock.Mock(**{"query.return_value": False})
    monkeypatch.setattr(late_checks, "_arrival", lambda _: arrival)
    monkeypatch.setattr(late_checks, "_pending", deque())
    check = partial(checks._check_range, limit=5, unit="frames")
    with warnings.catch_warnings(action="error"):
        for length in (7, 5):
            late_checks.check_later(torch.tensor([length]), check)
    arrival.query.return_value = True
    with pytest.warns(RuntimeWarning, match="from 0 to 5 frames, found 7.*clamped") as warned:
        late_checks.check_later(torch.tensor([3]), check)
    assert len(warned) == len(late_checks._pending) == 1


@pytest.mark.wide
def test_backend_is_visible_and_can_be_forced():
    assert FastDIVA().backend_for("cpu") == "fused"
    assert FastDIVA().backend_for("mps") == "plain"
    assert FastDIVA(backend="plain").backend_for("cpu") == "plain"
    with pytest.raises(ValueError, match="CPU for the fused backend, found meta"):
        FastDIVA(backend="fused")(torch.ones(2, 3, 4, device="meta"))
