"""The layer's interface, and that it separates."""

import pytest
import torch

from tests.support.signals import (
    Network,
    bursts,
    default_and_published,
    every_scheme,
    mixture,
    noise,
    relative_error,
)
from torchdiva import FastDIVA, FrontEnd
from torchdiva.source_models import Context, Laplace, Rational, Speech


@default_and_published
@pytest.mark.parametrize(
    "dtype",
    [torch.float32, pytest.param(torch.float64, marks=pytest.mark.wide), torch.complex64],
    ids=str,
)
@pytest.mark.parametrize("batch", [(), (1,), (2, 3)], ids=str)
def test_shapes_and_types(make, dtype, batch):
    spec, layer = noise(*batch, 4, 5, 103, dtype=dtype), make(2, 4, 2)
    output, beamformer = layer(spec), layer.estimate(spec)
    assert output.shape == (*batch, 2, 5, 103)
    assert beamformer.separating.shape == beamformer.mixing.shape == (*batch, 2, 5, 4, 4)
    assert output.dtype == beamformer.separating.dtype == beamformer.mixing.dtype == dtype
    assert (beamformer.edges == torch.tensor([0, 25, 51, 77, 103])).all()
    assert torch.equal(beamformer.iterations, torch.full((*batch, 2), 2))
    assert torch.equal(beamformer.apply(spec), output)
    assert output[..., -1].all()


def test_frames_that_do_not_fill_a_block_count():
    spec, layer = mixture(frames=103), FastDIVA.published(num_blocks=4)
    changed = torch.cat([spec[..., :-1], 5 * spec[..., -1:]], -1)
    assert relative_error(layer(changed)[..., :25], layer(spec)[..., :25]) > 1e-3


@default_and_published
@every_scheme
@pytest.mark.wide
def test_vectors_and_scalings(make, scheme):
    spec = 7 * mixture(dtype=torch.complex128)
    layers = {
        name: make(2, 3, 3, scheme, ref_channel=1, scaling=name)
        for name in ("reference", "unit", "images")
    }
    beamformer = layers["reference"].estimate(spec)
    w, a = beamformer.separating, beamformer.mixing
    assert ((w.conj() * a).sum(-1) - 1).abs().max() < 1e-9

    unit = layers["unit"](spec)
    expected = torch.einsum("sftc,cftn->sftn", w.conj(), spec.unflatten(-1, (3, 40))).flatten(-2)
    assert relative_error(unit, expected) < 1e-9
    assert (unit.abs().square().mean(-1) - 1).abs().max() < 1e-3

    images = layers["images"](spec)
    assert images.shape == (2, *spec.shape)
    assert relative_error(images[:, 1], beamformer.apply(spec)) < 1e-9


@pytest.mark.wide
def test_images_of_all_sources_add_up_to_the_mixture():
    spec = mixture(dtype=torch.complex128)
    images = FastDIVA.published(3, 4, 5, "block_deflation", scaling="images")(spec)
    assert relative_error(images.sum(0), spec) < 1e-9


@default_and_published
def test_a_beamformer_is_linear_and_applies_to_other_signals(make):
    target, rest = mixture(), mixture(seed=9)
    beamformer = make(num_blocks=3).estimate(target + rest)
    parts = beamformer.apply(target) + beamformer.apply(rest)
    assert relative_error(parts, beamformer.apply(target + rest)) < 1e-5
    static = make(num_blocks=1).estimate(target)
    assert (
        relative_error(static.apply(target.repeat(1, 1, 2))[..., 120:], static.apply(target)) < 1e-5
    )


def test_filters_do_not_jump_at_block_edges():
    spec = mixture(frames=192)
    response = FastDIVA().estimate(spec).apply(torch.ones_like(spec))
    steps = response.diff(dim=-1).abs()
    assert 0 < steps.max() < (response[..., 24:-24:48] - response[..., 72::48]).abs().max() / 40


def two_talkers():
    """Two microphones, each nearer to one talker; the sources are as heard at the first."""
    sources = bursts(2, 16, 600)
    mixing = torch.eye(2) + 0.5 * noise(16, 2, 2, seed=5).sgn()
    heard = mixing[:, 0].T[..., None] * sources
    return torch.einsum("fcs,sfn->cfn", mixing, sources), heard, mixing


@every_scheme
@pytest.mark.parametrize(
    ("hessian", "model"),
    [("measured", model) for model in (Speech, Rational, Laplace, Network)]
    # Speech's weights vary too widely for the paper's Hessian, which swaps some bins under them.
    + [("paper", model) for model in (Rational, Laplace, Network)],
)
@pytest.mark.sampled(3)
def test_every_model_separates(scheme, hessian, model):
    spec, sources, _ = two_talkers()
    output = FastDIVA(2, 1, 15, scheme, model(), hessian=hessian, refine=False)(spec)
    assert relative_error(output, sources) < 0.1


@default_and_published
@pytest.mark.parametrize("wanted", [0, 1])
def test_mask_and_start_choose_the_source(make, wanted):
    spec, sources, mixing = two_talkers()
    power = sources.abs().square()
    images = torch.einsum("fcs,sfn->scfn", mixing / mixing[:, :1], sources)
    masks = [(part / part.sum(0))[wanted, None] for part in (power, power.sum(1, keepdim=True))]
    init = torch.linalg.inv(mixing)[None, :, wanted].conj() * (1 + 0.1 * noise(1, 16, 2))
    for hint in ({"mask": masks[0]}, {"mask": masks[1]}, {"init": init}):
        passed = [make().estimate(spec, **hint).apply(image).norm() for image in images]
        assert passed[wanted] > 0.7 * sources[wanted].norm()
        assert passed[1 - wanted] < 0.1 * sources[1 - wanted].norm()


@every_scheme
def test_sources_come_in_the_order_of_their_masks(scheme):
    spec, sources, _ = two_talkers()
    mask = sources.abs().square() / sources.abs().square().sum(0)
    for order in ([0, 1], [1, 0]):
        output = FastDIVA(2, scheme=scheme)(spec, mask=mask[order])
        assert relative_error(output, sources[order]) < 0.25


def test_a_model_may_judge_presence():
    class Deaf(Speech):
        def presence(self, source, rest, context):
            return torch.zeros_like(source), torch.zeros_like(rest)

    assert not FastDIVA(source_model=Deaf())(mixture()).any()


@pytest.mark.parametrize("model", [Speech, Rational, Laplace])
@pytest.mark.wide
def test_slope_is_the_derivative_of_the_weights(model):
    power = noise(1, 1, 3, 4, dtype=torch.float64).square().requires_grad_()
    spectrum = torch.tensor([0.5, 0.3, 0.2], dtype=torch.float64).view(1, 1, 3, 1)
    valid = torch.ones(1, 1, 1, 4).bool()
    context = Context(spectrum=spectrum, share=1 - spectrum, valid=valid, split=None)
    weights = model()(power, context)
    (derivative,) = torch.autograd.grad(weights.sum(), power)
    torch.testing.assert_close(model().slope(power, weights, context).expand_as(power), derivative)


@pytest.mark.parametrize("rate", [8000, 11025, 16000, 22050, 44100, 48000, 96000])
def test_front_end_at_common_rates(rate):
    front_end, waveform = FrontEnd(rate), noise(1, rate // 2 + 1, dtype=torch.float32)
    assert 0.11 < front_end.stft.window_length / rate < 0.15
    assert relative_error(front_end(waveform), waveform) < 1e-5


def test_stft_is_torchs():
    waveform, stft = noise(2, 5000, dtype=torch.float32), FrontEnd(16000).stft
    window = torch.hann_window(2048)
    spec = torch.stft(waveform, 2048, 512, window=window, pad_mode="constant", return_complex=True)
    assert relative_error(stft(waveform), spec) < 1e-6
    expected = torch.istft(spec.flip(-1), 2048, 512, window=window, length=5000)
    assert relative_error(stft.inverse(spec.flip(-1), 5000), expected) < 1e-6
