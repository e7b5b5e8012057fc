"""The layer works with what PyTorch programs do to a module."""

import copy
import io
import os
import pickle
import random
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils.data import DataLoader

import torchdiva
from tests.support.signals import (
    Network,
    mixture,
    noise,
    output_and_gradient,
    relative_error,
    uniform,
)
from torchdiva import FastDIVA, FrontEnd
from torchdiva.kernels.cpu import level_loops, threads
from torchdiva.nn.stft import STFT
from torchdiva.source_models import Laplace


def waveforms(samples):
    return torch.stack([mixture(3, 1, samples, torch.float32, seed)[:, 0] for seed in (0, 5)])


def assert_same(compiled, module, *arguments, **options):
    results = (output_and_gradient(run, *arguments, **options) for run in (compiled, module))
    for found, expected in zip(*results, strict=True):
        assert relative_error(found, expected) < 1e-3


@pytest.mark.parametrize("backend", ["aot_eager", pytest.param("inductor", marks=pytest.mark.slow)])
@pytest.mark.wide
def test_compile_with_changing_lengths(backend):
    front_end = FrontEnd(1000)
    compiled = torch.compile(front_end, fullgraph=True, dynamic=True, backend=backend)
    assert_same(compiled, front_end, waveforms(4000), torch.tensor([4000, 3000]))
    with torch.compiler.set_stance("fail_on_recompile"):
        assert_same(compiled, front_end, waveforms(5555), torch.tensor([1000, 5555]))


@pytest.mark.parametrize(
    "layer",
    [
        FastDIVA.published(2, 3, 2, "block_deflation", scaling="images", backend="plain"),
        FastDIVA(2, num_iterations=2, source_model=Laplace(floor=0.5), ref_channel=1),
    ],
    ids=["published", "default"],
)
@pytest.mark.wide
def test_compile_keeps_the_settings_and_all_gradients(layer):
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    inputs = [x.requires_grad_() for x in (mixture(), uniform(2, 1, 120), noise(2, 5, 3))]
    assert_same(compiled, layer, inputs[0])
    outputs = (run(inputs[0], None, *inputs[1:]) for run in (compiled, layer))
    gradients = (torch.autograd.grad(output.abs().sum(), inputs) for output in outputs)
    for found, expected in zip(*gradients, strict=True):
        assert relative_error(found, expected) < 1e-3
    with torch.inference_mode():
        assert relative_error(compiled(mixture()), layer(mixture())) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["aot_eager", "inductor"])
def test_compile_traces_through_a_network(backend):
    layer = FastDIVA(num_iterations=1, source_model=Network())
    compiled = torch.compile(layer, fullgraph=True, backend=backend)
    for frames in (120, 150, 200):
        assert_same(compiled, layer, mixture(frames=frames).contiguous(), torch.tensor(100))


@pytest.mark.parametrize("model", [None, pytest.param(Network(), marks=pytest.mark.slow)])
@pytest.mark.wide
def test_export(model):
    front_end = FrontEnd(1000, FastDIVA(num_iterations=2, source_model=model))
    shapes = {2: torch.export.Dim.AUTO}, None
    example = waveforms(4000), torch.tensor([4000, 3000])
    file = io.BytesIO()
    torch.export.save(torch.export.export(front_end, example, dynamic_shapes=shapes), file)
    other = waveforms(5000), torch.tensor([2500, 5000])
    assert relative_error(torch.export.load(file).module()(*other), front_end(*other)) < 1e-4


def through_state_dict(module):
    file = io.BytesIO()
    torch.save(module.state_dict(), file)
    file.seek(0)
    fresh = FrontEnd(1000, FastDIVA(source_model=Network()))
    fresh.load_state_dict(torch.load(file, weights_only=True))
    return fresh


@pytest.mark.parametrize(
    "duplicate",
    [copy.deepcopy, lambda module: pickle.loads(pickle.dumps(module)), through_state_dict],
    ids=["deepcopy", "pickle", "state_dict"],
)
@pytest.mark.wide
def test_copies(duplicate):
    front_end = FrontEnd(1000, FastDIVA(source_model=Network()))
    front_end.layer.source_model.mix.data[0] = 2
    expected = front_end(waveforms(3000))
    assert torch.equal(duplicate(front_end)(waveforms(3000)), expected)


def test_no_state_of_its_own():
    assert not FrontEnd(16000).state_dict()


@pytest.mark.wide
def test_to_moves_the_source_model():
    layer = FastDIVA(source_model=Network()).to("meta", torch.float64)
    output = layer(mixture(dtype=torch.complex128).to("meta"))
    assert (output.device.type, output.dtype) == ("meta", torch.complex128)


@pytest.mark.wide
def test_inference_mode_then_training():
    front_end = FrontEnd(1000)
    with torch.inference_mode():
        expected = front_end(waveforms(3000))
    assert torch.equal(output_and_gradient(front_end, waveforms(3000))[0], expected)


@pytest.mark.parametrize(
    "disguise",
    [
        lambda x: x.permute(2, 0, 1).contiguous().permute(1, 2, 0),
        lambda x: x.repeat_interleave(2, -1)[..., ::2],
        lambda x: x.conj_physical().conj(),
    ],
    ids=["permuted", "strided", "lazily conjugated"],
)
@pytest.mark.wide
def test_layout_does_not_matter(disguise):
    spec = mixture().contiguous()
    results = (output_and_gradient(FastDIVA(), x) for x in (disguise(spec), spec))
    assert all(map(torch.equal, *results))


def test_input_is_left_unchanged():
    spec = mixture().contiguous()
    for backend in ("fused", "plain"):
        FastDIVA(backend=backend)(spec, torch.tensor(50))
    assert torch.equal(spec, mixture())


@pytest.mark.parametrize("method", ["fork", "spawn"])
@pytest.mark.wide
def test_data_loader_workers_after_the_parent(method):
    spec, layer = mixture(4, 129, 200), FastDIVA()
    expected = layer(spec)
    options = {"num_workers": 1, "multiprocessing_context": method, "timeout": 120}
    (found,) = DataLoader([spec], batch_size=None, collate_fn=layer, **options)
    assert relative_error(found, expected) < 1e-4


def test_calls_from_several_threads():
    specs, layer = [mixture(4, 129, 200, seed=seed) for seed in range(4)], FastDIVA()
    with ThreadPoolExecutor(4) as pool:
        for spec, found in zip(specs, pool.map(layer, specs), strict=True):
            assert relative_error(found, layer(spec)) < 1e-4


@pytest.mark.parametrize("count", [1, 2])
def test_set_num_threads_is_respected(count, monkeypatch, set_threads):
    seen, ranges, loop = set(), set(), level_loops.energy

    def spy(first, last, *arrays):
        seen.add(threading.get_ident())
        ranges.add(range(first, last))
        loop(first, last, *arrays)

    monkeypatch.setattr(level_loops, "energy", spy)
    monkeypatch.setattr(threads, "MIN_WORK_PER_THREAD", 400_000)
    set_threads(count)
    FastDIVA()(mixture(4, 129, 200))
    assert torch.get_num_threads() == count
    assert len(seen) <= count == sum(map(bool, ranges))


@pytest.mark.wide
def test_random_state_is_untouched():
    def states():
        return torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()

    before = states()
    output_and_gradient(FrontEnd(1000, FastDIVA(2, checkpoint=True)), waveforms(3000))
    assert states() == before


@pytest.mark.wide
def test_light_import_and_no_writable_folder(tmp_path):
    """Files stand where the caches would go, since permissions would not stop root."""
    package = tmp_path / "torchdiva"
    shutil.copytree(Path(torchdiva.__file__).parent, package, ignore=lambda *_: ["__pycache__"])
    blocker = package / "kernels" / "cpu" / "__pycache__"
    blocker.touch()
    program = """
import sys, torch, torchdiva
assert torchdiva.__file__.startswith(sys.argv[1])
assert not {"lightning", "matplotlib", "numba", "scipy", "torchaudio"} & set(sys.modules)
x = torch.full((1, 1, 1, 9), 3j)
print(torch.ops.torchdiva.peak(x, torch.tensor([[0, 9]]), True).item())
"""
    homes = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocker))
    command = [sys.executable, "-c", program, str(package)]
    printed = subprocess.check_output(command, cwd=tmp_path, env=os.environ | homes, text=True)
    assert printed == "3.0\n"


def test_results_of_inference_can_be_changed_and_trained_on():
    output, weight = FastDIVA()(mixture()), torch.ones((), requires_grad=True)
    (output.mul_(2) * weight).abs().sum().backward()
    assert weight.grad > 0


@pytest.mark.wide
def test_a_traced_stft_returns_a_new_tensor_from_each_call():
    traced = make_fx(STFT(256))(torch.zeros(4, 80000))
    first = traced(noise(4, 80000, dtype=torch.float32))
    kept = first.clone()
    traced(torch.ones(4, 80000))
    assert torch.equal(first, kept)
