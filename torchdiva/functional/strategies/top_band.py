"""The bins above those that a source model knows, extracted under the guidance of its output.

A voice rises and falls together in all bands. So the share of each frame that was kept below gives
the score's weights for the top band, and FastDIVA fits the filters there to those. Whoever was kept
below is kept above, by whichever strategy, and nothing below changes.
"""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from torchdiva.functional.common.algebra import FAINT, divide, epsilon, select, squared
from torchdiva.functional.common.context import Reference
from torchdiva.functional.common.frames import mean_where
from torchdiva.functional.common.settings import SolverSettings, Tuning
from torchdiva.functional.postprocessing import postfilter
from torchdiva.functional.postprocessing.solution import Solution
from torchdiva.functional.preprocessing.observation import Observation
from torchdiva.functional.preprocessing.repair import fit_filling
from torchdiva.functional.preprocessing.whitening import Whitened, whitened_mixture
from torchdiva.functional.solver import schemes
from torchdiva.functional.solver.score import Score
from torchdiva.functional.spatial import gev
from torchdiva.functional.strategies.parameters import TOP_BAND
from torchdiva.kernels import ops


def observe(x: Tensor, below: Observation) -> Observation:
    """The top band's signals, with the channels and frames that were found to work below."""
    blocks, health = below.blocks, below.health
    x = torch.where(blocks.valid, x, 0)
    peak = ops.peak(x, blocks)
    repair = fit_filling(x, blocks, peak, health)
    return Observation(repair.apply(x), blocks, peak, health, repair)


def extract(
    top: Observation,
    below: Observation,
    guide: Tensor,
    references: Tensor,
    settings: SolverSettings,
    *,
    keeps_all: bool,
) -> Tensor:
    """The top band of the outputs `guide`, with the images of each source side by side.

    Args:
        references: The channel at which each source is heard, (batch, source or 1).
        keeps_all: Whether the guide holds whoever speaks, from any place.
    """
    kept = _share(guide, below, settings)
    dominance = kept / (_mean(kept, below) + FAINT)
    # Squared, since the noise that is left below makes the pauses look shallow.
    weights = (TOP_BAND.floor + dominance).reciprocal().square()
    mask = dominance / (dominance + TOP_BAND.likely_dominance)
    solution = _solve(top, weights, mask, references, settings, keeps_all)
    y = solution.output_filter(settings).filter(top.x)
    if settings.scaling == "unit":
        return y

    # Where little is kept below, as outside a talker's turns, little is kept here.
    gains = (TOP_BAND.max_excess * kept / (_share(y, top, settings) + FAINT)).clamp_max(1)
    if settings.refine:
        trust = postfilter.trust_in_filters(solution.whitened, is_blind=True)[..., 0]
        absence = _absence(_power(y, top, settings.num_sources), weights, top, settings.tuning)
        gains = gains * (1 - (1 - TOP_BAND.gain_floor) * trust * absence)
    return y * gains.repeat_interleave(y.shape[1] // settings.num_sources, 1)


def _solve(
    top: Observation,
    weights: Tensor,
    mask: Tensor,
    references: Tensor,
    settings: SolverSettings,
    keeps_all: bool,
) -> Solution:
    mixture, basis = whitened_mixture(top, settings.tuning, is_real=settings.is_real)
    reference = Reference.of(mixture, select(basis.microphones, references, 1), None)
    whitened = Whitened(mixture, basis, reference, top.health, None)
    counted = weights if mixture.counted is None else torch.where(mixture.counted, weights, 1)
    score = Score.of(mixture, weights, ops.block_mean(counted, top.blocks))
    start = reference.unit.expand(-1, settings.num_sources, -1, -1, -1)
    # Little reverberation is left this high for a Wiener filter to put back, so dry input has one.
    tuning = replace(settings.tuning, is_dry=False)
    settings = replace(settings, num_iterations=TOP_BAND.iterations, tuning=tuning)
    w, spent = schemes.iterate(mixture, reference, score, start, settings, mixture.normalize)
    if keeps_all:  # One filter for all blocks would favour one talker.
        speech = ops.covariance(mixture.x, mask, top.blocks)
        w, _ = gev.beamformers(speech, ops.average(score.covariances, top.blocks), w)
        w = mixture.normalize(w)
    filters = postfilter.postfilter(whitened, w, mask, settings)
    return Solution(top, whitened, w, spent, filters, references)


def _share(y: Tensor, observation: Observation, settings: SolverSettings) -> Tensor:
    """How much of the microphones' power each source has in each frame. All bins count alike."""
    heard = _power(torch.where(observation.blocks.valid, observation.x, 0), observation, 1)
    level = _mean(heard, observation) + epsilon(heard) ** 2
    if settings.scaling == "unit":
        kept = squared(y)
    else:
        kept = _power(y, observation, settings.num_sources) / level
    return kept.mean(2, keepdim=True) / ((heard / level).mean(2, keepdim=True) + FAINT)


def _absence(power: Tensor, weights: Tensor, top: Observation, tuning: Tuning) -> Tensor:
    """From 1 to 0, as the bins nearby rise above their level in the pauses."""
    noise = _mean(power * weights, top) / (_mean(weights, top) + FAINT)
    rise, reach = power / (noise + epsilon(power) ** 2), tuning.bins(TOP_BAND.nearby_hertz)
    rise = avg_pool2d(rise, (2 * reach + 1, 1), 1, (reach, 0), count_include_pad=False)
    return (1 + (rise / TOP_BAND.likely_rise).square()).reciprocal()


def _power(signals: Tensor, observation: Observation, groups: int) -> Tensor:
    """The mean over each of so many groups of signals, on the scale of the observation."""
    power = squared(divide(signals, observation.peak[:, None, None, None]))
    return power.unflatten(1, (groups, -1)).mean(2)


def _mean(series: Tensor, observation: Observation) -> Tensor:
    return mean_where(series, observation.health.counted[:, None, None])
