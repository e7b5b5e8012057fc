"""Extraction that is told who speaks when: a beamformer for each talker and short block.

With m a talker's presence, S = Ê[m x xᴴ] and N = Ê[(1 − m) x xᴴ], the vector w that makes
wᴴSw / wᴴNw largest passes the talker best, and a = Sw / wᴴSw scales it to a microphone. N is taken
over a short time, so that the few nulls of a small array go to whoever is speaking just then.
"""

from torch import Tensor

from torchdiva.functional import listening, presence
from torchdiva.functional.algebra import divide, inner, real_inner
from torchdiva.functional.health import Health
from torchdiva.functional.images import FAINT, with_neighbours
from torchdiva.functional.mixture import Mixture
from torchdiva.functional.settings import Solver

# A block's length, as a share of the 1.5 s that it has without guidance.
BLOCK = 0.22
# The weights of the nearby blocks: a talker's place changes more slowly than who interferes.
TALKER_NEIGHBOURS, REST_NEIGHBOURS = (0.7, 0.4, 0.2), (0.4, 0.1)
# The share of the mixture's covariance in N, without which a block has too few frames.
LOADING = 3e-3
POWER_STEPS = 4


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
        gains = gains * listening.gains_for(mask, trust)
    sources = heard_at(reference)
    heard = [sources if one is reference else heard_at(one) for one in listeners]
    return listening.Output(sources, heard, gains)


def _beams(space: presence.Whereabouts, mask: Tensor, start: Tensor) -> tuple[Tensor, Tensor]:
    """w and a."""
    mixture, kernels = space.mixture, space.mixture.kernels
    own = kernels.covariance(mixture.x, mask)
    rest = with_neighbours(mixture.covariances - own, REST_NEIGHBOURS)
    floor = LOADING * space.level(with_neighbours(mixture.covariances, REST_NEIGHBOURS))
    rest = rest + (LOADING * (space.level(rest) + floor))[..., None] * mixture.covariance
    # With a trace of N in it, S has a direction even where the talker is not heard.
    talker = with_neighbours(own, TALKER_NEIGHBOURS) + FAINT * rest
    start = start.expand(*talker.shape[:-1])
    w = kernels.power_steps(kernels.solve(rest, talker), start, POWER_STEPS)
    correlation = kernels.multiply(talker, w)
    return w, divide(correlation, real_inner(w, correlation).clamp_min(FAINT**3))
