"""The iteration, and the schemes that extend it to several sources (Section III-G).

A scheme takes the mixture, its reference microphone's filter, an optional mask, the vectors to
start from and the solver's settings. It returns the separating vectors, and the iterations spent
on each as (batch, source).
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchdiva.functional import newton, orthogonality, scouting
from torchdiva.functional.algebra import inner
from torchdiva.functional.context import Reference
from torchdiva.functional.mixture import Mixture
from torchdiva.functional.recomputation import recomputed
from torchdiva.functional.settings import Problem, Solver
from torchdiva.functional.subtraction import Subtraction
from torchdiva.functional.weighting import weigh_by_mask

Result = tuple[Tensor, Tensor]

# The part of the iterations in which sources yield to those before them: enough to pick a talker.
ORDERED_SHARE = 0.2


def symmetric(
    mixture: Mixture, reference: Tensor, mask: Tensor | None, starts: Tensor, solver: Solver
) -> Result:
    """All sources at once, uncorrelated over the whole item. For one source this is one-unit."""
    problem = _pose(mixture, reference, mask, slice(None))
    if starts.shape[1] > 1 and solver.tuning.releases_constraint and solver.hessian == "measured":
        return _ordered_then_joint(problem, starts, solver)
    constrain = partial(orthogonality.orthogonalize_symmetrically, mixture)
    return _iterate(problem, constrain(starts), solver, constrain)


def deflation(
    mixture: Mixture, reference: Tensor, mask: Tensor | None, starts: Tensor, solver: Solver
) -> Result:
    """One source after another, each uncorrelated with the earlier ones over the whole item."""
    results: list[Result] = []
    for i, start in enumerate(starts.split(1, 1)):
        found = [w for w, _ in results]
        constrain = partial(orthogonality.orthogonalize_against, mixture, found=found)
        problem = _pose(mixture, reference, mask, slice(i, i + 1))
        results.append(_iterate(problem, mixture.normalize(start), solver, constrain))
    return _gather(results)


def block_deflation(
    mixture: Mixture, reference: Tensor, mask: Tensor | None, starts: Tensor, solver: Solver
) -> Result:
    """One source after another, each from what the earlier ones leave in every block."""
    problem = _pose(mixture, reference, mask, slice(1))
    w, count = _iterate(problem, mixture.normalize(starts[:, :1]), solver, mixture.normalize)
    if starts.shape[1] == 1:
        return w, count
    subtraction = Subtraction.of(mixture, w)
    later, counts = block_deflation(
        subtraction.remainder(),
        subtraction.reduce(reference),
        None if mask is None else mask[:, 1:],
        subtraction.reduce(starts[:, 1:]),
        solver,
    )
    later = subtraction.restore(later)
    return _gather([(w.expand(-1, -1, -1, later.shape[3], -1), count), (later, counts)])


def scouted(
    mixture: Mixture, reference: Tensor, mask: Tensor | None, starts: Tensor, solver: Solver
) -> Result:
    """One source, with the first iterations on a few bins."""
    problem, plan = _pose(mixture, reference, mask, slice(None)), solver.scouts
    assert plan is not None
    fit = recomputed(scouting.fit) if solver.checkpoint else scouting.fit
    rest = replace(solver, num_iterations=solver.num_iterations - plan.iterations)
    w, spent = _iterate(problem, fit(problem, starts, plan, solver), rest, mixture.normalize)
    return w, spent + plan.iterations


SCHEMES = {"symmetric": symmetric, "block_deflation": block_deflation, "deflation": deflation}


def _ordered_then_joint(problem: Problem, starts: Tensor, solver: Solver) -> Result:
    """The symmetric scheme as it works best on speech.

    Begun together, the outputs trade talkers between frequency bands, so at first each yields to
    those before it. Then the constraint goes: short stretches of speech are never quite
    uncorrelated, and forcing them to be leaves some of each in the other.
    """
    ordered = math.ceil(ORDERED_SHARE * solver.num_iterations)
    constrain = partial(orthogonality.orthogonalize_in_order, problem.mixture)
    w, spent = _iterate(
        problem, constrain(starts), replace(solver, num_iterations=ordered), constrain
    )
    w, more = _iterate(
        problem, w, replace(solver, num_iterations=solver.num_iterations - ordered), None
    )
    return w, spent + more


def _pose(mixture: Mixture, reference: Tensor, mask: Tensor | None, sources: slice) -> Problem:
    weighting = None if mask is None else weigh_by_mask(mixture, mask[:, sources])
    return Problem(mixture, Reference.of(mixture, reference), weighting)


def _iterate(
    problem: Problem, w: Tensor, solver: Solver, constrain: Callable[[Tensor], Tensor] | None
) -> Result:
    """Alternate updates with a constraint. With none, the updates keep the sources apart."""

    def step(w: Tensor) -> Tensor:
        w = newton.update(problem, w, solver, jointly=constrain is None)
        return (constrain or problem.mixture.normalize)(w)

    advance = recomputed(step) if solver.checkpoint else step
    if solver.tolerance is not None:
        return _iterate_to_convergence(
            problem.mixture, w, advance, solver.num_iterations, solver.tolerance
        )
    for _ in range(solver.num_iterations):
        w = advance(w)
    return w, torch.full(w.shape[:2], solver.num_iterations, device=w.device)


def _iterate_to_convergence(
    mixture: Mixture, w: Tensor, step: Callable[[Tensor], Tensor], limit: int, tolerance: float
) -> Result:
    """FastICA's rule: stop once 1 − |w_newᴴ R w| is below the tolerance in every bin.

    Each item stops by itself, so that its result does not depend on the others.
    """
    active = torch.ones(w.shape[0], dtype=torch.bool, device=w.device)
    counts = torch.zeros(w.shape[:2], dtype=torch.int64, device=w.device)
    for _ in range(limit):
        updated = step(w)
        change = 1 - inner(updated, mixture.kernels.multiply(mixture.covariance, w)).abs()
        w = torch.where(active[:, None, None, None, None], updated, w)
        counts = counts + active[:, None]
        active = active & (change >= tolerance).flatten(1).any(1)
        if not active.any():
            break
    return w, counts


def _gather(results: list[Result]) -> Result:
    return torch.cat([w for w, _ in results], 1), torch.cat([count for _, count in results], 1)
