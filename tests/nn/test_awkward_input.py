"""Any finite input gives finite output of a warranted level, and finite gradients."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.damage import DAMAGE
from tests.support.signals import (
    SCHEMES,
    Network,
    default_and_published,
    every_backend,
    every_scheme,
    main_backend_first,
    mixture,
    noise,
    relative_error,
    uniform,
)
from torchdiva import FastDIVA, FrontEnd
from torchdiva.source_models import Laplace, Rational, Speech

pytestmark = pytest.mark.wide


def assert_survives(layer, spec, mask=None, init=None, lengths=None):
    inputs = [x if x is None else x.detach().requires_grad_() for x in (spec, mask, init)]
    output = layer(inputs[0], lengths, *inputs[1:])
    assert output.isfinite().all()
    loudest = spec.to(torch.complex128).flatten(1).norm(dim=1).max()
    assert output.to(torch.complex128).flatten(1).norm(dim=1).max() <= 2 * loudest
    output.backward(noise(*output.shape, dtype=output.dtype))
    for leaf in [*inputs, *layer.parameters()]:
        assert leaf is None or leaf.grad is None or leaf.grad.isfinite().all()


@default_and_published
@main_backend_first
@pytest.mark.parametrize("damage", DAMAGE)
def test_each_kind(make, backend, damage):
    spec = DAMAGE[damage](mixture(4))
    assert_survives(make(num_blocks=3, backend=backend), spec)
    for scheme in SCHEMES:
        assert_survives(make(3, 3, 3, scheme, backend=backend), spec)


@st.composite
def cases(draw):
    def pick(*options):
        return draw(st.sampled_from(options))

    channels, bins, frames = draw(st.integers(1, 6)), pick(1, 2, 7), pick(1, 2, 5, 40, 130)
    dtype = pick(torch.complex64, torch.float32, torch.complex128)
    spec = mixture(channels, bins, frames, dtype, seed=draw(st.integers(0, 99)))
    for damage in draw(st.lists(st.sampled_from(list(DAMAGE)), max_size=3)):
        spec = DAMAGE[damage](spec)
    spec = spec / spec.abs().max().clamp_min(1) * pick(1, 1e-7, 32768, 1e-25, 1e25, 1e-42)
    sources, frames = draw(st.integers(1, min(channels, 4))), spec.shape[-1]
    layer = pick(FastDIVA, FastDIVA.published)(
        sources,
        pick(1, 2, 7),
        pick(0, 1, 4, 10),
        pick(*SCHEMES),
        source_model=pick(Speech, Rational, Laplace, Network)(),
        hessian=pick("measured", "paper"),
        backend=pick("fused", "plain"),
    )
    mask = uniform(sources, pick(1, bins), frames)
    init = noise(sources, bins, channels, dtype=dtype)
    return {
        "layer": layer,
        "spec": spec,
        "mask": pick(None, None, mask, mask.round(), 0 * mask, 0 * mask + 1),
        "init": pick(None, None, init, 0 * init, 0 * init + 1, 1e-6 * init),
        "lengths": pick(None, torch.tensor(0), torch.tensor(frames // 2)),
    }


@pytest.mark.parametrize("examples", [30, 200])
def test_any_combination(examples):
    @settings(max_examples=examples, derandomize=True, deadline=None, database=None)
    @given(cases())
    def check(case):
        assert_survives(**case)

    check()


@default_and_published
@every_scheme
@pytest.mark.parametrize("gain", [0, 1e-6])
def test_the_next_microphone_stands_in_for_a_dead_reference(make, scheme, gain):
    spec = mixture(3)
    dead = gain * noise(1, *spec.shape[1:])
    layer = make(2, 2, 3, scheme)
    assert relative_error(layer(torch.cat([dead, spec])), layer(spec)) < 1e-3


@default_and_published
@pytest.mark.parametrize("mask", [None, uniform(1, 5, 120)], ids=["blind", "masked"])
def test_one_channel_is_passed_through(make, mask):
    spec = mixture(1)
    assert relative_error(make()(spec, mask=mask), spec) < 1e-5


@pytest.mark.parametrize("samples", [0, 1, 100, 2047])
def test_clip_shorter_than_a_window(samples):
    waveform = noise(4, samples, dtype=torch.float32).requires_grad_()
    output = FrontEnd(16000)(waveform)
    output.square().sum().backward()
    assert output.shape == (1, samples)
    assert output.norm() <= 2 * waveform.norm()
    assert waveform.grad.isfinite().all()


@every_backend
def test_empty_batch(backend):
    assert FastDIVA(2, backend=backend)(noise(0, 3, 5, 60)).shape == (0, 2, 5, 60)
