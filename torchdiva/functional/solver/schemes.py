"""The loop of iterations, and the schemes that extend it to several sources (Section III-G)."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchdiva.functional.common.algebra import inner
from torchdiva.functional.common.checkpointing import checkpointed
from torchdiva.functional.common.context import Reference
from torchdiva.functional.common.settings import SolverSettings
from torchdiva.functional.common.statistics import Mixture
from torchdiva.functional.solver import fastdiva, orthogonality
from torchdiva.functional.solver.parameters import ITERATIONS
from torchdiva.functional.solver.score import Score, score_by_mask
from torchdiva.functional.solver.subtraction import Subtraction
from torchdiva.kernels import ops

# The separating vectors, and the iterations spent on each as (batch, source).
Result = tuple[Tensor, Tensor]
Update = Callable[[Tensor], Tensor]


def solve(
    mixture: Mixture, reference: Reference, mask: Tensor | None, w: Tensor, settings: SolverSettings
) -> Result:
    """From the starting vectors w, by the scheme that the settings name."""
    return SCHEMES[settings.scheme](mixture, reference, mask, w, settings)


def symmetric(
    mixture: Mixture, reference: Reference, mask: Tensor | None, w: Tensor, settings: SolverSettings
) -> Result:
    """All sources at once, uncorrelated over the whole item. For one source this is one-unit.

    On speech, outputs that begin together trade talkers between frequency bands, so at first each
    yields to those before it. Then the constraint goes: short stretches of speech are never quite
    uncorrelated, and forcing them to be leaves some of each in the other.
    """
    run = partial(iterate, mixture, reference, _mask_score(mixture, mask, slice(None)))
    if w.shape[1] == 1 or not settings.tuning.releases_constraint or settings.hessian == "paper":
        constrain = partial(orthogonality.orthogonalize_symmetrically, mixture)
        return run(constrain(w), settings, constrain)

    ordered = math.ceil(ITERATIONS.ordered_share * settings.num_iterations)
    constrain = partial(orthogonality.orthogonalize_in_order, mixture)
    w, spent = run(constrain(w), replace(settings, num_iterations=ordered), constrain)
    w, more = run(w, replace(settings, num_iterations=settings.num_iterations - ordered), None)
    return w, spent + more


def deflation(
    mixture: Mixture, reference: Reference, mask: Tensor | None, w: Tensor, settings: SolverSettings
) -> Result:
    """One source after another, each uncorrelated with the earlier ones over the whole item."""
    results: list[Result] = []
    for i, start in enumerate(w.split(1, 1)):
        found = [vector for vector, _ in results]
        constrain = partial(orthogonality.orthogonalize_against, mixture, found=found)
        score, start = _mask_score(mixture, mask, slice(i, i + 1)), mixture.normalize(start)
        results.append(iterate(mixture, reference, score, start, settings, constrain))
    return _join(results)


def block_deflation(
    mixture: Mixture, reference: Reference, mask: Tensor | None, w: Tensor, settings: SolverSettings
) -> Result:
    """One source after another, each from what the earlier ones leave in every block."""
    score, start = _mask_score(mixture, mask, slice(1)), mixture.normalize(w[:, :1])
    first, count = iterate(mixture, reference, score, start, settings, mixture.normalize)
    if w.shape[1] == 1:
        return first, count
    subtraction = Subtraction.of(mixture, first)
    remainder = subtraction.remainder()
    later, counts = block_deflation(
        remainder,
        Reference.of(remainder, subtraction.reduce(reference.microphone), reference.gains),
        None if mask is None else mask[:, 1:],
        subtraction.reduce(w[:, 1:]),
        settings,
    )
    later = subtraction.restore(later)
    return _join([(first.expand(-1, -1, -1, later.shape[3], -1), count), (later, counts)])


SCHEMES = {"symmetric": symmetric, "block_deflation": block_deflation, "deflation": deflation}


def iterate(
    mixture: Mixture,
    reference: Reference,
    mask_score: Score | None,
    w: Tensor,
    settings: SolverSettings,
    constrain: Update | None,
) -> Result:
    """Alternate iterations with a constraint. With none, they keep the sources apart themselves."""

    def update(w: Tensor) -> Tensor:
        jointly = constrain is None
        w = fastdiva.iteration(
            mixture, reference, w, settings, mask_score=mask_score, jointly=jointly
        )
        return (constrain or mixture.normalize)(w)

    advance = checkpointed(update, w) if settings.checkpoint else update
    if settings.tolerance is not None:
        return _until_converged(mixture, w, advance, settings.num_iterations, settings.tolerance)
    for _ in range(settings.num_iterations):
        w = advance(w)
    return w, torch.full(w.shape[:2], settings.num_iterations, device=w.device)


def _until_converged(
    mixture: Mixture, w: Tensor, update: Update, limit: int, tolerance: float
) -> Result:
    """FastICA's rule: stop once 1 − |w_newᴴ R w| is below the tolerance in every bin.

    Each item stops by itself, so that its result does not depend on the others.
    """
    active = torch.ones(w.shape[0], dtype=torch.bool, device=w.device)
    counts = torch.zeros(w.shape[:2], dtype=torch.int64, device=w.device)
    for _ in range(limit):
        updated = update(w)
        change = 1 - inner(updated, ops.multiply(mixture.covariance, w)).abs()
        w = torch.where(active[:, None, None, None, None], updated, w)
        counts = counts + active[:, None]
        active = active & (change >= tolerance).flatten(1).any(1)
        if not active.any():
            break
    return w, counts


def _mask_score(mixture: Mixture, mask: Tensor | None, sources: slice) -> Score | None:
    return None if mask is None else score_by_mask(mixture, mask[:, sources])


def _join(results: list[Result]) -> Result:
    return torch.cat([w for w, _ in results], 1), torch.cat([count for _, count in results], 1)
