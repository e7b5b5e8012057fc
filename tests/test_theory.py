"""Section IV against Monte Carlo."""

import math

import pytest
import torch

from tests.support.signals import mixture
from torchdiva import FastDIVA, metrics, theory
from torchdiva.simulation import c1_mixture, generalized_gaussian

pytestmark = pytest.mark.wide

TRIALS, CHANNELS, BLOCKS, SAMPLES = 100, 5, 3, 3000
VARIANCES = torch.tensor([1.0, 0.3, 2.0], dtype=torch.float64)


class TrueScore(torch.nn.Module):
    """For circular GG(α): r = −∂ log p / ∂|s|²."""

    def __init__(self, alpha):
        super().__init__()
        self.alpha, self.scale = alpha, math.gamma(1 / alpha) / math.gamma(2 / alpha)
        self.kappa = alpha**2 * math.gamma(2 / alpha) / math.gamma(1 / alpha) ** 2

    def forward(self, power, context):
        return self.alpha * (power + 1e-12) ** (self.alpha - 1) / self.scale**self.alpha

    def slope(self, power, weights, context):
        return (self.alpha - 1) * weights / (power + 1e-12)


def monte_carlo(alpha, model=None, real=False, bins=1):
    sources = generalized_gaussian((TRIALS, CHANNELS, bins, SAMPLES), 1, real=real, seed=0)
    wanted = generalized_gaussian((TRIALS, bins, SAMPLES), alpha, real=real, seed=1)
    sources[:, 0] = wanted * VARIANCES.sqrt().repeat_interleave(SAMPLES // BLOCKS)
    truth = c1_mixture(sources, num_wanted=1, num_blocks=BLOCKS, seed=2)
    layer = FastDIVA.published(1, BLOCKS, 6, source_model=model, scaling="unit")
    beamformer = layer.estimate(truth.mixture, init=truth.separating[..., 0, :])
    return truth, beamformer, metrics.isr(*metrics.match(beamformer, truth.mixture, truth.images))


def background_of(truth):
    """C_z, (trial, block, d − 1, d − 1), in the first bin."""
    rest = (truth.mixture - truth.images[:, 0])[:, :, 0].unflatten(-1, (BLOCKS, -1)).movedim(2, 1)
    basis = torch.linalg.qr(truth.separating[:, 0, 0, :1, :, None], mode="complete").Q[..., 1:]
    z = basis.mH @ rest
    return z @ z.mH / z.shape[-1]


def mismatch(measured, predicted):
    """In dB. Each trial has its own mixing, and so its own prediction."""
    return abs(10 * (measured.flatten() / predicted.flatten()).mean().log10())


@pytest.mark.parametrize(
    ("alpha", "real", "bins"), [(0.3, False, 2), (5, False, 1), (0.4, True, 1)]
)
def test_the_estimate_from_data_agrees(alpha, real, bins):
    truth, beamformer, isr = monte_carlo(alpha, real=real, bins=bins)
    estimate = theory.estimate_isr(truth.mixture, beamformer)
    assert estimate.shape == isr.shape == (TRIALS, 1, bins)
    assert mismatch(isr, estimate) < 1


def test_the_asymptotic_isr_agrees():
    truth, _, isr = monte_carlo(0.3)
    power = generalized_gaussian((10**6,), 0.3, seed=3).abs().square()
    r = 1 / (1 + power)
    nu, rho, phi = (power * r).mean(), (r - power * r**2).mean(), (power * r**2).mean()
    predicted = theory.asymptotic_isr(
        background_of(truth), VARIANCES, nu=nu, rho=rho, phi=phi, num_samples=SAMPLES
    )
    assert mismatch(isr, predicted) < 1


@pytest.mark.parametrize("alpha", [0.5, 3])
def test_the_true_score_attains_the_bound(alpha):
    score = TrueScore(alpha)
    truth, _, isr = monte_carlo(alpha, score)
    bound = theory.cramer_rao_bound(
        background_of(truth), VARIANCES, kappa=score.kappa, num_samples=SAMPLES
    )
    assert mismatch(isr, bound) < 1


def test_one_block_gives_the_classic_formula():
    background = torch.tensor([[[2.0, 0.5], [0.5, 1.0]]])
    isr = theory.asymptotic_isr(background, 3.0, nu=0.4, rho=0.7, phi=0.2, num_samples=50)
    assert isr.item() == pytest.approx(2 / 50 * (0.2 - 0.4**2) / (0.4 - 0.7) ** 2)


@pytest.mark.parametrize("make", [FastDIVA, FastDIVA.published])
def test_the_estimate_ignores_padding_and_scale_and_survives_silence(make):
    spec, layer = mixture(dtype=torch.complex128), make(2)
    batch = torch.stack([1e6 * spec, 0 * spec])
    batch[0, ..., 100:] = torch.nan
    found = theory.estimate_isr(batch, layer.estimate(batch, torch.tensor([100, 120])))
    alone = theory.estimate_isr(spec[..., :100], layer.estimate(spec[..., :100]))
    torch.testing.assert_close(found[0], alone, rtol=1e-4, atol=0)
    assert (found >= 0).all()
    with pytest.raises(ValueError, match="as when the beamformer was estimated"):
        theory.estimate_isr(spec[:2], layer.estimate(spec))
