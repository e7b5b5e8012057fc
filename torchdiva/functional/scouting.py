"""Finding the talker in a few of the bins, before all are fitted to them.

`Speech` gives one weight for each frame, from a sum over the bins, and `Neural` works on bands. An
eighth of the bins estimate either well enough, if they lie closest where speech is loudest, and
each counts for those around it. The choice does not depend on the data, or the last bit of the
input could change the output.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchdiva.functional import newton, weighting
from torchdiva.functional.bands import middle_bins
from torchdiva.functional.context import Reference, describe
from torchdiva.functional.mixture import Mixture
from torchdiva.functional.settings import SPEECH, Problem, Scouts, Solver

# One bin in so many is a scout, but too few would miss the harmonics of a voice.
STRIDE, MIN_SCOUTS = 8, 64
# With fewer bins, there is little to save.
MIN_BINS = 256
# A call with fewer iterations takes them all on every bin.
MIN_ITERATIONS = 4


def is_suited(mixture: Mixture, solver: Solver) -> bool:
    """For a call without a mask or a start of its own."""
    is_default = bool(solver.scouts) and solver.tuning == SPEECH and solver.hessian == "measured"
    is_fixed = solver.tolerance is None and solver.num_iterations >= MIN_ITERATIONS
    return is_default and is_fixed and solver.num_sources == 1 and mixture.x.shape[2] >= MIN_BINS


def fit(problem: Problem, start: Tensor, plan: Scouts, solver: Solver) -> Tensor:
    """Separating vectors of unit variance for all bins."""
    mixture, kernels = problem.mixture, problem.mixture.kernels
    edges, start = _edges(mixture.x), mixture.normalize(start)
    weights, rho = _scout(problem, edges, start, plan, solver)
    # The weights are the talker's inverse power, which will do for σₜ² until each bin has its own.
    variance = newton.floored(mixture, kernels.mean(weights.reciprocal()), solver)
    if weights.shape[2] > 1:
        bins = torch.arange(mixture.x.shape[2], device=edges.device)
        nearest = torch.searchsorted(edges, bins, right=True) - 1
        weights, rho, variance = (one.index_select(2, nearest) for one in (weights, rho, variance))
    return newton.leap(mixture, weights, rho, start, solver, variance)


def _edges(x: Tensor) -> Tensor:
    """Scout k stands for the bins from `edges[k]` up to `edges[k + 1]`."""
    bins = x.shape[2]
    count = max(bins // STRIDE, MIN_SCOUTS)
    steps = torch.arange(count + 1, device=x.device)
    return steps + (bins - count) * steps**3 // count**3


def _scout(
    problem: Problem, edges: Tensor, start: Tensor, plan: Scouts, solver: Solver
) -> tuple[Tensor, Tensor]:
    """The weights r and ρₜ, after iterations on the scouts alone."""
    mixture, reference, index = problem.mixture, problem.reference, middle_bins(edges)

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
    heard = Reference(
        pick(reference.filter), pick(reference.spectrum), pick(reference.correlation), edges
    )
    w = pick(start)

    def ask(w: Tensor) -> tuple[Tensor, Tensor]:
        power, context = few.kernels.power(w, few.x), describe(few, w, heard)
        return weighting.ask(few, power, context, solver.source_model, with_slope=False)

    for _ in range(plan.iterations - 1):
        if plan.leap:
            w = newton.leap(few, *ask(w), w, solver)
        else:
            w = few.normalize(newton.update(Problem(few, heard, None), w, solver, jointly=False))
    return ask(w)
