"""Gradients through the unrolled iterations."""

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.func import functional_call

from tests.support.calls import bytes_kept, leaves
from tests.support.signals import (
    Network,
    default_and_published,
    every_backend,
    every_scheme,
    main_backend_first,
    mixture,
    noise,
    output_and_gradient,
    relative_error,
    uniform,
)
from torchdiva import FastDIVA, FrontEnd

DOUBLE = torch.complex128


def problem(dtype=DOUBLE, sources=2):
    init = torch.eye(3)[:sources, None] + 0.1 * noise(sources, 2, 3, dtype=dtype)
    return mixture(3, 2, 120, dtype), init


@default_and_published
@every_scheme
@pytest.mark.parametrize("iterations", [1, 3, 10])
@pytest.mark.sampled(3)
def test_input_start_and_source_model(make, scheme, iterations):
    layer = make(2, 2, iterations, scheme, source_model=Network().double())

    def run(spec, init, mix):
        return functional_call(layer, {"source_model.mix": mix}, (spec,), {"init": init})

    assert gradcheck(run, leaves(*problem(), layer.source_model.mix), fast_mode=True)


@default_and_published
@every_scheme
@pytest.mark.parametrize("iterations", [1, 3, 10])
@pytest.mark.sampled(2)
def test_input_and_mask(make, scheme, iterations):
    layer, (spec, _) = make(2, 2, iterations, scheme), problem()
    power = spec[:2].abs().square()
    mask = 0.05 + 0.9 * power / (power + 0.05)
    assert gradcheck(lambda x, m: layer(x, mask=m), leaves(spec, mask), fast_mode=True)


@default_and_published
@every_scheme
@main_backend_first
@pytest.mark.parametrize("dtype", [torch.float64, DOUBLE], ids=str)
@pytest.mark.sampled(2)
def test_three_sources_with_padding(make, scheme, backend, dtype):
    layer = make(3, 2, 2, scheme, backend=backend)
    inputs = leaves(*problem(dtype, sources=3))
    assert gradcheck(lambda x, w: layer(x, torch.tensor(101), init=w), inputs, fast_mode=True)


@default_and_published
@pytest.mark.parametrize("scaling", ["reference", "unit", "images"])
@pytest.mark.sampled(2)
def test_one_source_and_its_vectors(make, scaling):
    def run(spec):
        beamformer = make(1, 3, 3, scaling=scaling).estimate(spec)
        return beamformer.apply(spec), beamformer.separating, beamformer.mixing

    assert gradcheck(run, leaves(problem()[0]), fast_mode=True)


@default_and_published
@every_scheme
@pytest.mark.sampled(1)
def test_filters_that_are_orthogonal_already(make, scheme):
    """All eigenvalues are then equal, where the derivative of `eigh` is NaN."""
    spec = problem()[0].transpose(0, 1)
    white = torch.linalg.solve(torch.linalg.cholesky(spec @ spec.mH / 120), spec).transpose(0, 1)
    init = torch.eye(3, dtype=DOUBLE)[:, None].repeat(1, 2, 1)
    layer = make(3, 1, 1, scheme)
    assert gradcheck(lambda x, w: layer(x, init=w), leaves(white, init), fast_mode=True)


@default_and_published
@every_scheme
@pytest.mark.sampled(1)
def test_second_derivatives(make, scheme):
    layer = make(2, 2, 2, scheme, backend="plain")
    assert gradgradcheck(lambda x, w: layer(x, init=w), leaves(*problem()), fast_mode=True)


def test_front_end():
    front_end = FrontEnd(1000, FastDIVA(num_iterations=2))
    waveform = mixture(2, 1, 900, torch.float64)[:, 0]
    assert gradcheck(lambda x: front_end(x, torch.tensor(800)), leaves(waveform), fast_mode=True)


@default_and_published
@every_scheme
@pytest.mark.sampled(2)
def test_backends_agree(make, scheme):
    spec, mask = mixture(dtype=DOUBLE), uniform(2, 1, 120, dtype=torch.float64)
    for options in ({}, {"mask": mask}):
        layers = (make(2, 3, 3, scheme, backend=backend) for backend in ("fused", "plain"))
        results = [output_and_gradient(layer, spec, **options) for layer in layers]
        for found, expected in zip(*results, strict=True):
            assert relative_error(found, expected) < 1e-9


@every_scheme
@pytest.mark.sampled(1)
def test_checkpointing_gives_the_unrolled_gradient(scheme):
    results = []
    for checkpoint in (True, False):
        layer = FastDIVA(2, scheme=scheme, source_model=Network(), checkpoint=checkpoint)
        (spec,) = leaves(mixture())
        layer(spec).abs().square().sum().backward()
        results.append((spec.grad, layer.source_model.mix.grad))
    for found, expected in zip(*results, strict=True):
        assert relative_error(found, expected) < 1e-4


@every_backend
def test_memory_kept_for_backward(backend):
    spec = mixture(6, 16, 376).contiguous()
    assert bytes_kept(FastDIVA(backend=backend), spec) < 4 * spec.nbytes
    few, many = (FastDIVA(1, None, count, checkpoint=True, backend=backend) for count in (2, 20))
    # One separating vector for each further iteration: the size of one frame.
    assert bytes_kept(many, spec) - bytes_kept(few, spec) <= 18 * spec[..., 0].nbytes
