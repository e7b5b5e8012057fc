"""Sub-band initialisation: finding the talker in a few of the bins, before all are fitted to them.

`Speech` gives one weight for each frame, from a sum over the bins, and `Neural` works on bands. An
eighth of the bins estimate either well enough, if they lie closest where speech is loudest, and
each counts for those around it. The choice does not depend on the data, or the last bit of the
input could change the output.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchdiva.functional.common.bands import middle_bins
from torchdiva.functional.common.checkpointing import checkpointed
from torchdiva.functional.common.context import Reference
from torchdiva.functional.common.settings import SPEECH, SolverSettings, SubbandSchedule
from torchdiva.functional.common.statistics import Mixture
from torchdiva.functional.solver import fastdiva, schemes
from torchdiva.functional.solver.fastdiva import Derivatives
from torchdiva.functional.solver.parameters import SUBBANDS
from torchdiva.functional.solver.score import Score, model_inputs, model_weights, variance_floor
from torchdiva.kernels import ops


def applies(mixture: Mixture, settings: SolverSettings) -> bool:
    """For a call without a mask or a start of its own."""
    return (
        settings.subband is not None
        and settings.tuning == SPEECH
        and settings.hessian == "measured"
        and settings.tolerance is None
        and settings.num_iterations >= SUBBANDS.min_iterations
        and settings.num_sources == 1
        and mixture.x.shape[2] >= SUBBANDS.min_bins
    )


def solve(
    mixture: Mixture, reference: Reference, w: Tensor, settings: SolverSettings
) -> schemes.Result:
    """One source, with the first iterations on a few bins and any others as usual."""
    schedule = settings.subband
    assert schedule is not None
    initialize = checkpointed(_initialize, w) if settings.checkpoint else _initialize
    w = initialize(mixture, reference, mixture.normalize(w), schedule, settings)
    rest = replace(settings, num_iterations=settings.num_iterations - schedule.iterations)
    w, spent = schemes.iterate(mixture, reference, None, w, rest, mixture.normalize)
    return w, spent + schedule.iterations


def subband_edges(bins: int, count: int, device: torch.device) -> Tensor:
    """Sub-band k is the bins from `edges[k]` up to `edges[k + 1]`. Its middle one stands for it."""
    steps = torch.arange(count + 1, device=device)
    return steps + (bins - count) * steps**3 // count**3


def _initialize(
    mixture: Mixture,
    reference: Reference,
    start: Tensor,
    schedule: SubbandSchedule,
    settings: SolverSettings,
) -> Tensor:
    bins = mixture.x.shape[2]
    edges = subband_edges(bins, max(bins // SUBBANDS.stride, SUBBANDS.min_count), mixture.x.device)
    few, heard, w = _on_subbands(mixture, reference, start, edges)
    for _ in range(schedule.iterations - 1):
        w = few.normalize(fastdiva.iteration(few, heard, w, settings, steps=schedule.steps))
    weights, rho = model_weights(few, *model_inputs(few, heard, w, settings), settings)
    return _fit_all_bins(mixture, weights, rho, edges, start, settings)


def _on_subbands(
    mixture: Mixture, reference: Reference, w: Tensor, edges: Tensor
) -> tuple[Mixture, Reference, Tensor]:
    index = middle_bins(edges)

    def pick(tensor: Tensor) -> Tensor:
        return tensor.index_select(2, index)

    few = replace(
        mixture,
        x=ops.take_bins(mixture.x, index.expand(len(mixture.x), -1)),
        noise=pick(mixture.noise),
        covariances=pick(mixture.covariances),
        covariance=pick(mixture.covariance),
    )
    parts = reference.microphone, reference.unit, reference.spectrum, reference.correlation
    microphone, unit, spectrum, correlation = map(pick, parts)
    return few, Reference(microphone, unit, spectrum, correlation, None, edges), pick(w)


def _fit_all_bins(
    mixture: Mixture,
    weights: Tensor,
    rho: Tensor,
    edges: Tensor,
    w: Tensor,
    settings: SolverSettings,
) -> Tensor:
    """Two updates on one pass over the data, with the weights that the sub-bands gave."""
    blocks = mixture.blocks
    # The weights are the talker's inverse power, which will do for σₜ² until each bin has its own.
    variances = ops.block_mean(weights.reciprocal(), blocks)
    variances = ops.floored(variances, blocks, variance_floor(w, settings))
    if weights.shape[2] > 1:
        bins = torch.arange(mixture.x.shape[2], device=edges.device)
        band = torch.searchsorted(edges, bins, right=True) - 1
        weights, rho, variances = (one.index_select(2, band) for one in (weights, rho, variances))
    score = Score.of(mixture, weights, rho)

    guessed = Derivatives(
        c_bar=ops.average(mixture.covariances, blocks, variances.reciprocal()),
        v_bar=ops.average(score.covariances, blocks),
    )
    w = mixture.normalize(fastdiva.step(mixture, guessed, w, steps=SUBBANDS.full_band_steps))
    measured = fastdiva.differentiate(mixture, score, w, settings, as_published=False)
    return mixture.normalize(fastdiva.step(mixture, measured, w, steps=SUBBANDS.full_band_steps))
