"""A generalised eigenvalue (GEV) beamformer for each talker and short block.

With m a talker's mask, S = Ê[m x xᴴ] and N = Ê[(1 − m) x xᴴ], the vector w that makes
wᴴSw / wᴴNw largest passes the talker best, and a = Sw / wᴴSw scales it to a microphone.
"""

from torch import Tensor

from torchdiva.functional.common.algebra import FAINT, divide, real_inner
from torchdiva.functional.common.settings import Tuning
from torchdiva.functional.common.statistics import Mixture
from torchdiva.functional.spatial.cacgmm import LiveChannels
from torchdiva.functional.spatial.parameters import GEV
from torchdiva.kernels import ops


def block_frames(tuning: Tuning) -> int:
    return GEV.block.frames(tuning)


def rest_of_each_block(mixture: Mixture, live: LiveChannels, talker: Tensor) -> Tensor:
    """N over a short time, so that a small array's few nulls go to whoever speaks just then."""
    rest = ops.with_neighbours(mixture.covariances - talker, GEV.rest_neighbours)
    floor = GEV.loading * live.level(ops.with_neighbours(mixture.covariances, GEV.rest_neighbours))
    return rest + (GEV.loading * (live.level(rest) + floor))[..., None] * mixture.covariance


def beamformers(talker: Tensor, rest: Tensor, start: Tensor) -> tuple[Tensor, Tensor]:
    """w and a, from S and N, by power iterations from a `start` of unit variance."""
    # With a trace of N in it, S has a direction even where the talker is not heard.
    talker = ops.with_neighbours(talker, GEV.talker_neighbours) + FAINT * rest
    matrix = (
        ops.multiply(ops.invert(rest), talker) if rest.shape[3] == 1 else ops.solve(rest, talker)
    )
    w = ops.power_steps(matrix, start.expand(*talker.shape[:-1]), GEV.power_steps)
    correlation = ops.multiply(talker, w)
    return w, divide(correlation, real_inner(w, correlation).clamp_min(FAINT**3))
