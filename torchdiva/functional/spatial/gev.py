"""A generalised eigenvalue (GEV) beamformer for each talker and short block.

With m a talker's mask, S = Ê[m x xᴴ] and N = Ê[(1 − m) x xᴴ], the vector w that makes
wᴴSw / wᴴNw largest passes the talker best, and a = Sw / wᴴSw scales it to a microphone.
"""

from torch import Tensor

from torchdiva.functional.common.algebra import FAINT, divide, real_inner
from torchdiva.functional.common.settings import Tuning
from torchdiva.functional.common.statistics import Mixture
from torchdiva.functional.spatial.cacgmm import LiveChannels
from torchdiva.kernels import ops

# A block's length, as a share of FastDIVA's. Shorter ones only cost time.
BLOCK_SHARE = 0.42
# The weights of the nearby blocks: a talker's place changes more slowly than who interferes.
TALKER_NEIGHBOURS, REST_NEIGHBOURS = 0.5, 0.15
# The share of the mixture's covariance in N, without which a block has too few frames.
LOADING = 3e-3
POWER_STEPS = 4


def block_frames(tuning: Tuning) -> int:
    return round(BLOCK_SHARE * tuning.block_frames)


def rest_of_each_block(mixture: Mixture, live: LiveChannels, talker: Tensor) -> Tensor:
    """N over a short time, so that a small array's few nulls go to whoever speaks just then."""
    rest = ops.with_neighbours(mixture.covariances - talker, REST_NEIGHBOURS)
    floor = LOADING * live.level(ops.with_neighbours(mixture.covariances, REST_NEIGHBOURS))
    return rest + (LOADING * (live.level(rest) + floor))[..., None] * mixture.covariance


def beamformers(talker: Tensor, rest: Tensor, start: Tensor) -> tuple[Tensor, Tensor]:
    """w and a, from S and N, by power iterations from a `start` of unit variance."""
    # With a trace of N in it, S has a direction even where the talker is not heard.
    talker = ops.with_neighbours(talker, TALKER_NEIGHBOURS) + FAINT * rest
    matrix = (
        ops.multiply(ops.invert(rest), talker) if rest.shape[3] == 1 else ops.solve(rest, talker)
    )
    w = ops.power_steps(matrix, start.expand(*talker.shape[:-1]), POWER_STEPS)
    correlation = ops.multiply(talker, w)
    return w, divide(correlation, real_inner(w, correlation).clamp_min(FAINT**3))
