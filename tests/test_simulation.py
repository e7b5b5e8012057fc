"""The generators and the measures of Section V."""

import math

import pytest
import scipy.stats
import torch

from torchdiva import FastDIVA, metrics
from torchdiva.simulation import c1_mixture, c2_mixture, generalized_gaussian, moving_mixture

pytestmark = pytest.mark.wide

real_and_complex = pytest.mark.parametrize("real", [True, False], ids=["real", "complex"])


def sources(real, frames=60):
    return generalized_gaussian((2, 4, 3, frames), 0.3, real=real, seed=0)


def by_block(signal, blocks=3):
    return signal.unflatten(-1, (blocks, -1))


@real_and_complex
@pytest.mark.parametrize("alpha", [0.3, 1, 4])
def test_generalized_gaussians_have_their_density(alpha, real):
    samples = generalized_gaussian((200_000,), alpha, real=real, seed=0)
    assert samples.abs().square().mean().item() == pytest.approx(1, abs=0.04)
    if real:
        law, values = scipy.stats.gennorm(2 * alpha), samples
        values = values * law.std()
    else:
        law = scipy.stats.gamma(1 / alpha)
        values = (samples.abs().square() * math.gamma(2 / alpha) / math.gamma(1 / alpha)) ** alpha
        assert samples.square().mean().abs() < 0.03
    assert scipy.stats.kstest(values, law.cdf).statistic < 0.005


def test_seeds_decide_and_global_state_is_left_alone():
    before = torch.get_rng_state()
    first, again, other = (generalized_gaussian((9,), 0.5, seed=seed) for seed in (1, 1, 2))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)
    assert torch.equal(torch.get_rng_state(), before)


@real_and_complex
def test_c1_has_constant_separating_and_changing_mixing_vectors(real):
    signals = sources(real)
    truth = c1_mixture(signals, num_wanted=2, num_blocks=3, seed=1)
    found = torch.einsum("bsfc,bcfn->bsfn", truth.separating[..., 0, :].conj(), truth.mixture)
    torch.testing.assert_close(found, signals[:, :2])
    images = torch.einsum("bsftc,bsftn->bscftn", truth.mixing, by_block(signals[:, :2]))
    torch.testing.assert_close(by_block(truth.images), images)
    assert truth.mixing.diff(dim=-2).abs().mean() > 0.1


@real_and_complex
def test_c2_is_constant_only_after_subtraction(real):
    truth = c2_mixture(sources(real), variability=0.3, num_blocks=3, seed=1)
    torch.testing.assert_close(truth.images.sum(1), truth.mixture)
    w = truth.separating[..., 0, :].conj()
    for i in range(4):
        remainder = truth.images[:, i:].sum(1)
        found = torch.einsum("bfc,bcfn->bfn", w[:, i], remainder)
        if i < 2:  # Later remainders lie in subspaces that turn from block to block.
            torch.testing.assert_close(found, sources(real)[:, i])
    assert truth.separating[:, 1].diff(dim=-2).abs().mean() > 0.01
    still = c2_mixture(sources(real), variability=0, num_blocks=3, seed=1)
    assert still.mixing.diff(dim=-2).abs().max() < 1e-9


@real_and_complex
def test_a_moving_source_goes_straight_through_its_angle(real):
    signals = sources(real, frames=61)
    truth = moving_mixture(signals, degrees=30, seed=1)
    start, end = truth.mixing[:, 0].unbind(-2)
    cosine = (start.conj() * end).sum(-1).real
    torch.testing.assert_close(cosine, torch.full_like(cosine, math.sqrt(3) / 2))
    halfway = (truth.images[:, 0] / signals[:, :1])[..., 30]
    torch.testing.assert_close(halfway, (start + end).mT / 2)


def test_the_measures_on_known_signals():
    source = torch.tensor([[[1.0, -1.0, 1.0, -1.0]]])
    wanted = source * torch.tensor([1.0, 1.0, 3.0, 3.0])
    assert metrics.isr(wanted + 1, wanted).item() == pytest.approx(4 / 20)
    assert metrics.sinr(wanted + 1, wanted).item() == pytest.approx(5)
    assert metrics.sdr(wanted, source).item() == pytest.approx(5)
    assert metrics.sdr(1j * wanted, source + 0j).item() == pytest.approx(5)
    with pytest.raises(ValueError, match="one shape"):
        metrics.isr(wanted, source[0])


def test_the_order_is_resolved_for_each_item():
    truth = c1_mixture(sources(False, 3000), num_wanted=3, num_blocks=1, seed=1)
    w = truth.separating[..., 0, :]
    shuffled = torch.stack([w[0, [2, 0, 1]], w[1, [1, 0, 2]]])
    beamformer = FastDIVA.published(3, 1, 0).estimate(truth.mixture, init=shuffled)
    outputs, wanted = metrics.match(beamformer, truth.mixture, truth.images[:, :2])
    assert metrics.isr(outputs, wanted).max() < 1e-2
    assert torch.equal(outputs[0], beamformer.apply(truth.mixture)[0, 1:])
