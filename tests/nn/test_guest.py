"""The library leaves the user's process as it found it, and copes with how that is set up."""

import ctypes
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.autograd import forward_ad

import torchdiva
from tests.support.signals import every_backend, mixture, noise, output_and_gradient, relative_error
from torchdiva import WPE, FastDIVA, FrontEnd
from torchdiva.functional.preprocessing import channels
from torchdiva.kernels.cpu import threads


def count_thread_states():
    api = ctypes.PyDLL(None)
    for name in ("PyInterpreterState_Get", "PyInterpreterState_ThreadHead", "PyThreadState_Next"):
        getattr(api, name).restype = ctypes.c_void_p
    state, count = (
        api.PyInterpreterState_ThreadHead(ctypes.c_void_p(api.PyInterpreterState_Get())),
        0,
    )
    while state:
        state, count = api.PyThreadState_Next(ctypes.c_void_p(state)), count + 1
    return count


@pytest.mark.skipif(os.name != "posix", reason="reads the interpreter's own symbols")
def test_loops_leave_no_thread_states_behind(set_threads):
    """OpenMP ends and starts workers whenever their number changes, as it does in training."""
    large, states = torch.empty(4 << 20).numpy(), []
    for count in (8, 2) * 4:
        set_threads(count)
        threads.run(lambda *_: None, 100, large)
        states.append(count_thread_states())
    assert len(set(states)) == 1


def matmul_precisions():
    return [x.matmul.fp32_precision for x in (torch.backends.cuda, torch.backends.mkldnn)]


@pytest.fixture
def _default_precision():
    def reset():
        torch.set_float32_matmul_precision("highest")
        for switch in (torch.backends, torch.backends.cuda.matmul, torch.backends.mkldnn.matmul):
            switch.fp32_precision = "none"

    reset()
    yield
    reset()


@pytest.mark.usefixtures("_default_precision")
def test_matrix_products_go_on_following_the_global_precision():
    torch.backends.fp32_precision = "tf32"
    FastDIVA()(mixture())
    assert matmul_precisions() == ["tf32", "tf32"]
    torch.backends.fp32_precision = "ieee"
    assert matmul_precisions() == ["ieee", "ieee"]


@pytest.mark.usefixtures("_default_precision")
def test_a_call_within_flags_leaves_nothing_behind():
    with torch.backends.flags(fp32_precision="tf32"):
        FastDIVA()(mixture())
    assert matmul_precisions() == ["none", "none"]


@pytest.mark.usefixtures("_default_precision")
def test_a_precision_for_matrix_products_alone_is_kept():
    torch.backends.fp32_precision = torch.backends.cuda.matmul.fp32_precision = "tf32"
    FastDIVA()(mixture())
    torch.backends.fp32_precision = "ieee"
    assert matmul_precisions() == ["tf32", "ieee"]


@pytest.mark.wide
def test_without_a_compiler_auto_falls_back_and_fused_says_why():
    program = """
import pytest, torch
from torchdiva import FastDIVA, FrontEnd
x = torch.randn(3, 4000, requires_grad=True)
FrontEnd(4000)(x).sum().backward()
assert x.grad.isfinite().all() and FastDIVA().backend_for("cpu") == "plain"
with pytest.raises(ValueError, match="NUMBA_DISABLE_JIT"):
    FrontEnd(4000, FastDIVA(backend="fused"))(x)
"""
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    assert subprocess.run([sys.executable, "-c", program], env=environment).returncode == 0


def test_private_calls_of_torch_stand_in_one_file():
    private = re.compile(r"\b(torch(\.\w+)*|forward_ad)\._(?!_)|\._is_view")
    files = Path(torchdiva.__file__).parent.rglob("*.py")
    found = [file.name for file in files if private.search(file.read_text(encoding="utf-8"))]
    assert found == ["torch_internals.py"]


@pytest.mark.parametrize(
    ("owner", "name"),
    [(forward_ad, "_current_level"), (torch._C, "_len_torch_dispatch_stack")],
    ids=["transforms", "tracers"],
)
def test_results_are_the_same_without_a_private_call(monkeypatch, owner, name):
    layer, spec, length = FastDIVA(), mixture(), torch.tensor(100)
    expected = layer(spec, length)
    monkeypatch.delattr(owner, name)
    monkeypatch.delattr(torch, "_assert_async")
    assert relative_error(layer(spec, length), expected) < 1e-3


@pytest.mark.parametrize("call", ["forward", "extract"])
def test_the_dereverberating_front_end_examines_a_recording_once(monkeypatch, call):
    calls, examine = [], channels.examine
    monkeypatch.setattr(channels, "examine", lambda *given: calls.append(1) or examine(*given))
    getattr(FrontEnd(2000, dereverberate=True), call)(noise(3, 4000, dtype=torch.float32))
    assert len(calls) == 1


@every_backend
@pytest.mark.parametrize("make", [FastDIVA, FastDIVA.published, WPE], ids=lambda f: f.__name__)
@pytest.mark.wide
def test_a_second_derivative_does_not_read_the_padding(make, backend):
    results = []
    for padding in (0, torch.nan):
        spec = mixture(3, 33, 60, torch.complex128).contiguous()
        spec[..., 50:], spec[1, :, 20:24] = padding, 0
        output = make(num_iterations=2, backend=backend)(spec.requires_grad_(), torch.tensor(50))
        (gradient,) = torch.autograd.grad(output.abs().square().sum(), spec, create_graph=True)
        results += torch.autograd.grad((gradient * noise(*spec.shape)).real.sum(), spec)
    assert relative_error(*results) < 1e-8


@pytest.mark.filterwarnings("ignore:There is a performance drop")
@pytest.mark.wide
def test_jacrev_gives_batched_gradients():
    layer, x = FastDIVA(num_iterations=2), mixture(dtype=torch.float64)
    rows = torch.func.jacrev(lambda x: layer(x).square().sum(-1) / 2)(x)
    assert relative_error(rows.sum((0, 1)), output_and_gradient(layer, x)[1]) < 1e-6


@pytest.mark.wide
def test_the_allocator_is_left_alone():
    """glibc stops mapping large blocks by themselves once one that is larger has been freed."""
    program = """
import ctypes, sys, torch
from torchdiva import FastDIVA
libc = ctypes.CDLL(None)
class Info(ctypes.Structure):
    _fields_ = [("counts", ctypes.c_size_t * 10)]
libc.mallinfo2.restype = Info
FastDIVA()(torch.randn(4, 257, 200, dtype=torch.complex64))
before = libc.mallinfo2().counts[3]
large = torch.empty(30 << 20, dtype=torch.uint8)
sys.exit(libc.mallinfo2().counts[3] == before)
"""
    if os.name != "posix" or not hasattr(ctypes.CDLL(None), "mallinfo2"):
        pytest.skip("needs glibc")
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
