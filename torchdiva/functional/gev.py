"""A generalised eigenvalue (GEV) beamformer for each talker and short block, from their masks.

With m a talker's mask, S = Ê[m x xᴴ] and N = Ê[(1 − m) x xᴴ], the vector w that makes
wᴴSw / wᴴNw largest passes the talker best, and a = Sw / wᴴSw scales it to a microphone. N is taken
over a short time, so that the few nulls of a small array go to whoever is speaking just then.
"""

from torch import Tensor

from torchdiva.functional.algebra import FAINT, divide, real_inner
from torchdiva.functional.cacgmm import LiveChannels
from torchdiva.functional.statistics import Mixture
from torchdiva.kernels import ops

# The weights of the nearby blocks: a talker's place changes more slowly than who interferes.
TALKER_NEIGHBOURS, REST_NEIGHBOURS = 0.5, 0.15
# The share of the mixture's covariance in N, without which a block has too few frames.
LOADING = 3e-3
POWER_STEPS = 4


def beamformers(
    mixture: Mixture, live: LiveChannels, masks: Tensor, start: Tensor
) -> tuple[Tensor, Tensor]:
    """w and a, by power iterations from a `start` of unit variance."""
    own = ops.covariance(mixture.x, masks, mixture.blocks)
    rest = ops.with_neighbours(mixture.covariances - own, REST_NEIGHBOURS)
    floor = LOADING * live.level(ops.with_neighbours(mixture.covariances, REST_NEIGHBOURS))
    rest = rest + (LOADING * (live.level(rest) + floor))[..., None] * mixture.covariance
    # With a trace of N in it, S has a direction even where the talker is not heard.
    talker = ops.with_neighbours(own, TALKER_NEIGHBOURS) + FAINT * rest
    w = ops.power_steps(ops.solve(rest, talker), start.expand(*talker.shape[:-1]), POWER_STEPS)
    correlation = ops.multiply(talker, w)
    return w, divide(correlation, real_inner(w, correlation).clamp_min(FAINT**3))
