"""With many bins, the default finds the talker in a few. All guarantees hold on that way too."""

import pytest
import torch
from torch.nn.functional import pad

from tests.support.calls import assert_as_if_alone, bytes_kept
from tests.support.signals import (
    bursts,
    every_backend,
    main_backend_first,
    mixture,
    noise,
    output_and_gradient,
    relative_error,
)
from torchdiva import FastDIVA, FrontEnd
from torchdiva.functional.common.bands import Bands, middle_bins
from torchdiva.functional.solver import subband_init
from torchdiva.functional.solver.parameters import SUBBANDS
from torchdiva.source_models import Laplace, Neural

BINS = SUBBANDS.min_bins + 1


def talker_in_noise(frames=150):
    """A spectrogram of three channels, and the talker in the first."""
    images = noise(3, BINS, 1, seed=5).sgn() * bursts(1, BINS, frames) * 3
    others = torch.einsum("cfs,sfn->cfn", noise(3, BINS, 2, seed=6), noise(2, BINS, frames, seed=7))
    return images + others / 2 + 0.01 * noise(3, BINS, frames, seed=8), images[:1]


def on_all_bins(monkeypatch, layer, *inputs):
    with monkeypatch.context() as patch:
        patch.setitem(vars(SUBBANDS), "min_bins", 10**6)
        return layer(*inputs)


def trained(**options):
    return FrontEnd.pretrained(**options).layer.requires_grad_(False)


blind_and_trained = pytest.mark.parametrize("make", [FastDIVA, trained], ids=["blind", "trained"])


@blind_and_trained
def test_it_does_as_well_as_iterating_on_all_bins(monkeypatch, make):
    spec, talker = talker_in_noise()
    found, slowly = make()(spec), on_all_bins(monkeypatch, make(), spec)
    assert not torch.equal(found, slowly)
    assert relative_error(found, talker) < 1.05 * relative_error(slowly, talker)
    assert relative_error(found, talker) < relative_error(spec[:1], talker) / 2


def test_further_iterations_reach_the_same_point(monkeypatch):
    layer, (spec, _) = FastDIVA(num_iterations=20), talker_in_noise()
    assert relative_error(layer(spec), on_all_bins(monkeypatch, layer, spec)) < 0.01
    assert layer.estimate(spec).iterations == 20


@pytest.mark.parametrize(
    "layer",
    [
        FastDIVA(2, 2, 4),
        FastDIVA(num_iterations=3),
        FastDIVA(source_model=Laplace()),
        FastDIVA(source_model=Neural()),
        FastDIVA.published(),
    ],
    ids=[
        "two sources",
        "few iterations",
        "another model",
        "a network that is not told to",
        "published",
    ],
)
def test_other_settings_use_all_bins(monkeypatch, layer):
    spec, _ = talker_in_noise(40)
    assert torch.equal(layer(spec), on_all_bins(monkeypatch, layer, spec))


AWKWARD = {
    "silence": lambda x: 0 * x,
    "a silent stretch": lambda x: x * (torch.arange(60) > 40),
    "copies": lambda x: x[[0, 0, 0]],
    "one channel": lambda x: x[:1],
    "two frames": lambda x: x[..., :2],
    "only a bin outside the sub-bands": lambda x: x * (torch.arange(BINS) == BINS - 1)[:, None],
    "an empty lower half": lambda x: x * (torch.arange(BINS) > BINS // 2)[:, None],
    "no noise": lambda x: noise(3, BINS, 1) * x[:1],
    "one loud frame": lambda x: x * (1 + 1e8 * (torch.arange(60) == 30)),
    "real": lambda x: x.real,
}


@main_backend_first
@blind_and_trained
@pytest.mark.parametrize("case", AWKWARD)
@pytest.mark.wide
def test_awkward_input_stays_finite_and_bounded(case, make, backend):
    spec = AWKWARD[case](talker_in_noise(60)[0])
    output, gradient = output_and_gradient(make(backend=backend), spec)
    assert gradient.isfinite().all()
    assert output.norm() <= 1.5 * spec[0].norm()


@every_backend
@blind_and_trained
@pytest.mark.wide
def test_padding_scale_and_zero_channels_change_nothing(make, backend):
    layer, (spec, _) = make(backend=backend), talker_in_noise(100)
    assert_as_if_alone(layer, [spec, spec[..., :57]], float("nan"))
    expected = make()(spec)
    for gain in (1e-18, 1e28):
        assert relative_error(layer(gain * spec) * (1 / gain), expected) < 1e-3
    assert relative_error(layer(pad(spec, (0, 0, 0, 0, 0, 2))), expected) < 1e-3


def test_bands_of_subbands_are_those_of_all_bins():
    level, edges = (
        torch.linspace(1, 2, 1025)[:, None],
        subband_init.subband_edges(1025, 128, torch.device("cpu")),
    )
    few = level[middle_bins(edges)]
    assert relative_error(Bands(40, few, edges).gather(few), Bands(40, level).gather(level)) < 2e-3


@pytest.mark.wide
def test_checkpointing_keeps_less_and_gives_the_same_gradient():
    spec, layers = talker_in_noise(40)[0], [trained(checkpoint=flag) for flag in (True, False)]
    assert bytes_kept(layers[0], spec) < bytes_kept(layers[1], spec) * 0.6
    assert relative_error(*(output_and_gradient(layer, spec)[1] for layer in layers)) < 1e-5


@pytest.mark.wide
def test_the_gradient_through_a_network_is_exact():
    spec = mixture(2, BINS, 12, torch.complex128).requires_grad_()
    assert torch.autograd.gradcheck(trained(), spec, eps=1e-8, atol=1e-4, fast_mode=True)


def test_the_gradient_is_exact():
    spec = mixture(2, BINS, 30, torch.complex128).requires_grad_()
    assert torch.autograd.gradcheck(FastDIVA(num_blocks=2), spec, fast_mode=True)


@pytest.mark.wide
def test_backward_keeps_at_most_three_times_the_input():
    spec = mixture(6, 513, 376).contiguous()
    assert bytes_kept(FastDIVA(), spec) <= 3 * spec.nbytes
