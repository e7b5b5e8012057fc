"""Extraction that is told who speaks when: a beamformer for each talker and short block.

With m a talker's presence, S = Ê[m x xᴴ] and N = Ê[(1 − m) x xᴴ], the vector w that makes
wᴴSw / wᴴNw largest passes the talker best, and a = Sw / wᴴSw scales it to a microphone. N is taken
over a short time, so that the few nulls of a small array go to whoever is speaking just then.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchdiva.functional import listening, presence, wiener
from torchdiva.functional.algebra import divide, inner, real_inner
from torchdiva.functional.context import Reference, describe
from torchdiva.functional.frames import mean_where
from torchdiva.functional.health import Health
from torchdiva.functional.images import split_power
from torchdiva.functional.mixture import Mixture
from torchdiva.functional.settings import Solver
from torchdiva.kernels.plain import FAINT

# A block's length, as a share of what it is without guidance. Shorter ones only cost time.
BLOCK = 0.42
# The weights of the nearby blocks: a talker's place changes more slowly than who interferes.
TALKER_NEIGHBOURS, REST_NEIGHBOURS = 0.5, 0.15
# The share of the mixture's covariance in N, without which a block has too few frames.
LOADING = 3e-3
POWER_STEPS = 4
# A trained source model's part in the last gains, beside that of where the sound comes from.
MODEL_SHARE = 0.3


def block_frames(solver: Solver) -> int:
    return round(BLOCK * solver.tuning.block_frames)


def listen(
    mixture: Mixture,
    activity: Tensor,
    reference: Tensor,
    listeners: list[Tensor],
    health: Health,
    solver: Solver,
) -> listening.Output:
    """The first talkers of `activity`, (batch, talker, 1, frame). See `listening.listen`."""
    space, wanted = presence.Whereabouts.of(mixture, health.live), slice(solver.num_sources)
    mask = presence.estimate(space, activity, solver)[:, wanted]
    w, mixing = _beams(space, mask, mixture.normalize(reference))
    trust = listening.trust_in_filters(mixture, health, mask, solver)

    def heard_at(microphone: Tensor) -> Tensor:
        return listening.restrained(mixture, trust, w * inner(mixing, microphone), microphone)

    gains = presence.widened(activity[:, wanted], mixture.blocks, solver).to(mask.dtype)
    if solver.refine:
        if judge := getattr(solver.source_model, "presence", None):
            mask = torch.lerp(mask, _judged(judge, mixture, w, mixing, reference), MODEL_SHARE)
        gains = gains * listening.gains_for(mask, trust)
    sources = heard_at(reference)
    heard = [sources if one is reference else heard_at(one) for one in listeners]
    return listening.Output(sources, heard, gains)


def _beams(space: presence.Whereabouts, mask: Tensor, start: Tensor) -> tuple[Tensor, Tensor]:
    """w and a."""
    mixture, kernels = space.mixture, space.mixture.kernels
    own = kernels.covariance(mixture.x, mask)
    rest = kernels.with_neighbours(mixture.covariances - own, REST_NEIGHBOURS)
    floor = LOADING * space.level(kernels.with_neighbours(mixture.covariances, REST_NEIGHBOURS))
    rest = rest + (LOADING * (space.level(rest) + floor))[..., None] * mixture.covariance
    # With a trace of N in it, S has a direction even where the talker is not heard.
    talker = kernels.with_neighbours(own, TALKER_NEIGHBOURS) + FAINT * rest
    start = start.expand(*talker.shape[:-1])
    w = kernels.power_steps(kernels.solve(rest, talker), start, POWER_STEPS)
    correlation = kernels.multiply(talker, w)
    return w, divide(correlation, real_inner(w, correlation).clamp_min(FAINT**3))


def _judged(
    judge: Callable[..., tuple[Tensor, Tensor]],
    mixture: Mixture,
    w: Tensor,
    mixing: Tensor,
    reference: Tensor,
) -> Tensor:
    """Each talker's presence in their beam, as a source model hears it."""
    unit = mixture.normalize(reference)
    split = split_power(mixture.kernels, mixture.x, w * inner(mixing, unit), unit)
    context = describe(mixture, unit, Reference.of(mixture, reference))
    share = mean_where(split[0], context.valid).clamp_max(1)
    context = replace(context, share=share, split=lambda: split)
    return wiener.ask(partial(judge, context=context), *split)[0]
