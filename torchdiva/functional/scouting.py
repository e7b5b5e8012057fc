"""Finding the talker in a few of the bins, before all are fitted to them.

`Speech` gives one weight for each frame, from a sum over the bins. An eighth of them estimate that
sum well enough, if they lie closest where speech is loudest, and each counts for those around it.
The choice does not depend on the data, or the last bit of the input could change the output.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchdiva.functional import newton, weighting
from torchdiva.functional.context import Reference, describe
from torchdiva.functional.mixture import Mixture
from torchdiva.functional.settings import SPEECH, Problem, Solver
from torchdiva.functional.weighting import Weighting

# One bin in so many is a scout, but too few would miss the harmonics of a voice.
STRIDE, MIN_SCOUTS = 8, 64
# With fewer bins, there is little to save.
MIN_BINS = 256
# `fit` takes the place of so many iterations, of which only the last passes over all bins.
ITERATIONS = 4


def is_suited(mixture: Mixture, solver: Solver) -> bool:
    """For a call without a mask or a start of its own."""
    is_default = solver.scouts and solver.tuning == SPEECH and solver.hessian == "measured"
    is_fixed = solver.tolerance is None and solver.num_iterations >= ITERATIONS
    return is_default and is_fixed and solver.num_sources == 1 and mixture.x.shape[2] >= MIN_BINS


def fit(problem: Problem, start: Tensor, solver: Solver) -> Tensor:
    """Separating vectors of unit variance for all bins."""
    mixture, (index, scouts) = problem.mixture, _scouts(problem)
    few, kernels = scouts.mixture, mixture.kernels
    start = mixture.normalize(start)
    w = start.index_select(2, index)
    for _ in range(ITERATIONS - 1):
        w = _advance(few, newton.measure(scouts, w, solver, with_slope=False), w, solver)
    power, context = kernels.power(w, few.x), describe(few, w, scouts.reference)
    weights, rho = weighting.ask(few, power, context, solver.source_model, with_slope=False)
    found = Weighting.of(mixture, weights, rho)

    # The weights are the talker's inverse power, which will do for σₜ² until each bin has its own.
    variance = newton.floored(mixture, kernels.mean(weights.reciprocal()), solver)
    c_bar = kernels.average(mixture.covariances, variance.reciprocal())
    w = newton.leap(mixture, start, newton.Statistics(c_bar, kernels.average(found.covariances)))
    return _advance(mixture, found, w, solver)


def _advance(mixture: Mixture, found: Weighting, w: Tensor, solver: Solver) -> Tensor:
    return newton.leap(mixture, w, newton.Statistics.of(mixture, found, w, solver))


def _scouts(problem: Problem) -> tuple[Tensor, Problem]:
    """Which bins they are, and the problem in those alone."""
    mixture, reference, bins = problem.mixture, problem.reference, problem.mixture.x.shape[2]
    count = max(bins // STRIDE, MIN_SCOUTS)
    steps = torch.arange(count + 1, device=mixture.x.device)
    edges = steps + (bins - count) * steps**3 // count**3
    index = (edges[:-1] + edges[1:]) // 2

    def pick(tensor: Tensor) -> Tensor:
        return tensor.index_select(2, index)

    few = replace(
        mixture,
        x=mixture.kernels.take_bins(mixture.x, index.expand(len(mixture.x), -1)),
        noise=pick(mixture.noise),
        covariances=pick(mixture.covariances),
        covariance=pick(mixture.covariance),
        towers=None,
    )
    # `Speech` raises the spectrum to the power of 0.8, which leaves each scout's width.
    widths = edges.diff()[:, None].to(reference.spectrum.dtype) ** 1.25
    spectrum = pick(reference.spectrum) * widths
    heard = Reference(pick(reference.filter), spectrum, pick(reference.correlation))
    return index, Problem(few, heard, None)
