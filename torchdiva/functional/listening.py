"""From separating vectors to the filters that give each source as a microphone hears it."""

from functools import partial

import torch
from torch import Tensor

from torchdiva.functional import wiener
from torchdiva.functional.algebra import inner
from torchdiva.functional.context import describe
from torchdiva.functional.health import MIN_BINS, Health
from torchdiva.functional.mixture import Mixture
from torchdiva.functional.recomputation import recomputed
from torchdiva.functional.settings import Solver

# From so few frames a blind filter is not trusted at all, and from so many fully.
TRUSTED_FRAMES = (8, 48)


def listen(
    mixture: Mixture,
    w: Tensor,
    reference: Tensor,
    listeners: list[Tensor],
    mask: Tensor | None,
    health: Health,
    solver: Solver,
) -> tuple[Tensor, list[Tensor]]:
    """Vectors that give the sources, and the filters for each listener or else the reference."""
    if solver.refine:
        w, *heard = _refine(mixture, w, reference, listeners, mask, solver)
        trust = _trust(mixture, health, mask)
        w, *heard = (
            torch.lerp(microphone, _without_towers(mixture, filters), trust.to(w.dtype))
            for filters, microphone in zip([w, *heard], [reference, *listeners], strict=True)
        )
        heard = heard or [w]
    else:
        mixing = mixture.mixing(w, mixture.covariances)
        heard = [w * inner(mixing, microphone) for microphone in listeners or [reference]]
    return w, heard if listeners else [heard[0] * health.gain[:, None, None, None, None]]


def _refine(
    mixture: Mixture,
    w: Tensor,
    reference: Tensor,
    listeners: list[Tensor],
    mask: Tensor | None,
    solver: Solver,
) -> list[Tensor]:
    refine, goal = wiener.refine, partial(wiener.blind_goal, mask=mask)
    judge = getattr(solver.source_model, "presence", None)
    if judge is not None and mask is None:
        judge = partial(judge, context=describe(mixture, w, reference))
        goal = partial(wiener.judged_goal, judge=judge)
    elif w.requires_grad:  # Quick to repeat, and it would keep nearly as much as the input.
        refine = recomputed(refine)
    return refine(mixture, w, reference, [reference, *listeners], goal)


def _without_towers(mixture: Mixture, filters: Tensor) -> Tensor:
    """Rumble comes from all sides, so where no filter can cancel it, the bin is turned down."""
    if mixture.towers is None:
        return filters
    with torch.no_grad():
        power = mixture.blocks.average(mixture.variance(filters, mixture.covariances))
    return filters * mixture.towers.gains(power)


def _trust(mixture: Mixture, health: Health, mask: Tensor | None) -> Tensor:
    """The filter's share beside the microphone's, as scalars. One microphone is passed through."""
    trust = (health.live.sum(1) > 1).to(health.gain.dtype)
    if mask is None and mixture.x.shape[2] >= MIN_BINS:
        fewest, enough = TRUSTED_FRAMES
        trust = trust * ((mixture.blocks.lengths - fewest) / (enough - fewest)).clamp(0, 1)
    return trust[:, None, None, None, None]
