"""Which backend runs, and what happens when a kernel cannot be had or trusted."""

import os
import subprocess
import sys
from collections import Counter

import pytest
import torch

from tests.support.gpu import DEVICE, assert_close, needs_triton, on_device
from tests.support.operands import SMALL, arguments, operator
from torchdiva import WPE, FastDIVA, FrontEnd
from torchdiva.kernels import backend

pytestmark = needs_triton


def run_program(program, **variables):
    environment = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    subprocess.run([sys.executable, "-c", program], env=environment | variables, check=True)


def test_auto_takes_it_on_a_cuda_device_alone():
    found = [FastDIVA().backend_for(device) for device in ("cuda:1", "cpu", "meta", "mps")]
    assert found == ["triton", "fused", "plain", "plain"]
    assert FastDIVA(backend="triton").backend_for("meta") == "triton"
    with pytest.raises(ValueError, match=r"CUDA device.*triton backend, found mps"):
        FastDIVA(backend="triton").backend_for("mps")


@pytest.mark.wide
def test_outside_the_interpreter_it_takes_meta_tensors_and_refuses_the_cpus():
    run_program("""
import pytest, torch
from torchdiva import FastDIVA
layer, spec = FastDIVA(backend="triton"), torch.ones(2, 3, 4, 5, dtype=torch.complex64)
assert layer(spec.to("meta")).shape == (2, 1, 4, 5)
with pytest.raises(ValueError, match="TRITON_INTERPRET=1, for the triton backend, found cpu"):
    layer(spec)
""")


@pytest.mark.wide
def test_without_triton_auto_takes_the_definitions_and_its_name_says_why():
    run_program("""
import sys, pytest
sys.modules["triton"] = None
from torchdiva import FastDIVA
assert FastDIVA().backend_for("cuda") == "plain"
with pytest.raises(ValueError, match="Triton.*cannot be imported"):
    FastDIVA(backend="triton").backend_for("cuda")
""")


@pytest.mark.parametrize(("name", "is_used"), [("triton", True), ("auto", False), ("plain", False)])
@pytest.mark.wide
def test_meta_forward_and_backward(name, is_used, kernels):
    front_end = FrontEnd.pretrained(dereverberate=True, backend=name).to("meta")
    x = torch.empty(2, 3, 9000, device="meta", requires_grad=True)
    front_end(x).sum().backward()
    assert x.grad.shape == x.shape
    assert ({"power", "covariance_backward", "activate_backward"} <= set(kernels)) == is_used
    assert bool(kernels) == is_used


def test_an_empty_batch(kernels):
    spec = torch.ones(0, 3, 5, 60, dtype=torch.complex64, device=DEVICE)
    assert FastDIVA(2, backend="triton")(WPE(backend="triton")(spec)).shape == (0, 2, 5, 60)


@pytest.mark.parametrize("fused", [True, False])
def test_a_stored_program_keeps_its_choice(fused, kernels):
    """Released programs call this operator without its last argument."""
    inputs = arguments("covariance_backward", torch.complex64, SMALL)
    with backend.running("triton", torch.device(DEVICE)):
        found = torch.ops.torchdiva.covariance_backward(*on_device(inputs), fused)
    assert_close(found, operator("covariance_backward", "plain")(*inputs), 1e-5)
    assert bool(kernels) == fused


@pytest.fixture
def checking(monkeypatch):
    """As on a GPU, where no kernel has run yet."""
    from torchdiva.kernels.gpu import checking

    fresh = {"CHECKED_DEVICES": {DEVICE}, "FAILED": {}, "_passed": set(), "_uses": Counter()}
    for name, value in fresh.items():
        monkeypatch.setattr(checking, name, value)
    return checking


def replace_kernel(monkeypatch, name, change):
    from torchdiva.kernels.gpu.backend import OPERATORS

    (kernel, covers), calls = OPERATORS[name], []

    def replaced(*inputs):
        calls.append(name)
        return change(kernel(*inputs))

    replaced.__name__ = name
    monkeypatch.setitem(OPERATORS, name, (replaced, covers))
    return calls


@pytest.mark.parametrize(
    "fault", [lambda y: 1.01 * y, lambda y: y * torch.nan, lambda y: y[1:], lambda y: 1 / 0],
    ids=["wrong", "nan", "shape", "raises"],
)  # fmt: skip
def test_faulty_kernels_are_given_up_with_one_warning(checking, monkeypatch, fault):
    calls = [replace_kernel(monkeypatch, name, fault) for name in ("power", "solve")]

    def results(backend_name):
        inputs = {name: arguments(name, torch.complex64, SMALL) for name in ("power", "solve")}
        return [operator(name, backend_name)(*on_device(inputs[name])) for name in [*inputs] * 2]

    with pytest.warns(RuntimeWarning, match="kernel for power (gave another|failed)") as warned:
        assert_close(results("triton"), results("plain"), 1e-6)
    assert (len(warned), calls) == (1, [["power"], ["solve"]])
    assert set(checking.FAILED) == {"power", "solve"}


def test_a_faulty_backward_kernel_is_given_up_too(checking, monkeypatch):
    from torchdiva.source_models.neural import pool

    replace_kernel(monkeypatch, "pool_backward", lambda found: (-found[0],))
    x = torch.ones(1, 1, 1, 4, device=DEVICE, requires_grad=True)
    with backend.running("triton", x.device):
        total = pool(x, x.detach() > 0, 2)[0].sum()
    with pytest.warns(RuntimeWarning, match="pool_backward"):
        total.backward()
    assert x.grad.eq(0.5).all()


def test_each_compiled_kernel_is_compared_once_on_something_that_is_not_silence(
    checking, monkeypatch
):
    from torchdiva.kernels.gpu.backend import OPERATORS

    (kernel, _), compared = OPERATORS["power"], []

    def definition(*inputs):
        compared.append(inputs[1].shape[1])
        return operator("power", "plain")(*inputs)

    monkeypatch.setattr(checking, "SILENT_USES", 3)
    for channels, gain in [(3, 0), (3, 1), (3, 1), (2, 1), (3, 1), *[(4, 0)] * 5]:
        filters, *rest = on_device(arguments("power", torch.complex64, SMALL, channels=channels))
        checking.run(kernel, definition, gain * filters, *rest)
    assert compared == [3, 3, 2, 4, 4, 4]


@pytest.mark.filterwarnings("error")
def test_neither_a_nan_nor_ill_conditioning_is_held_against_a_kernel(checking):
    matrices, right = on_device(arguments("solve", torch.complex64, SMALL, channels=6))
    matrices = matrices[..., :2] @ matrices[..., :2].mH
    matrices[0, 0, 0, 0, 3, 3] = torch.nan
    operator("solve", "triton")(matrices, right)
    assert checking._passed
    assert not checking.FAILED


def test_a_lack_of_memory_is_not_held_against_a_kernel(checking, monkeypatch):
    def exhaust(_):
        raise torch.OutOfMemoryError

    replace_kernel(monkeypatch, "power", exhaust)
    with pytest.raises(torch.OutOfMemoryError):
        operator("power", "triton")(*on_device(arguments("power", torch.complex64, SMALL)))
    assert not checking.FAILED
