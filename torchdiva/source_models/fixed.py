"""The source models that have no parameters."""

from torch import Tensor, nn

from torchdiva.functional.common.context import Context
from torchdiva.kernels import ops

# A bin that an output lacks still has this share, so that it can be found.
_LEAST_SHARE = 1e-3


class Rational(nn.Module):
    """The paper's score (equation 93): r = 1 / (1 + Σₖ|s̄ₖ|²)."""

    def forward(self, power: Tensor, context: Context) -> Tensor:
        return (1 + power.sum(-2, keepdim=True)).reciprocal()

    def slope(self, power: Tensor, weights: Tensor, context: Context) -> Tensor:
        return -weights.square()


class Laplace(nn.Module):
    """The score of a spherical Laplace density: r = 1 / √(floor + Σₖ|s̄ₖ|²).

    Args:
        floor: Rounds off the density's cusp, where the score has no derivative.
    """

    def __init__(self, *, floor: float = 0.01) -> None:
        super().__init__()
        self.floor = _positive(floor)

    def forward(self, power: Tensor, context: Context) -> Tensor:
        return (self.floor + power.sum(-2, keepdim=True)).rsqrt()

    def slope(self, power: Tensor, weights: Tensor, context: Context) -> Tensor:
        return -weights.pow(3) / 2


class Speech(nn.Module):
    """The default, a Gaussian whose variance changes by the frame: r = 1 / (floor + Σₖ gₖ|s̄ₖ|²).

    The gains g sum to one. They favour the loud bins, where a talker's pauses show most clearly and
    the loudest talker has the most say, and of those the ones that this output dominates.

    Args:
        emphasis: gₖ is proportional to spectrum · share², raised to this power.
        floor: The power, relative to the mean, below which a frame counts as no more of a pause.
    """

    def __init__(self, *, emphasis: float = 0.8, floor: float = 0.003) -> None:
        super().__init__()
        self.emphasis = emphasis
        self.floor = _positive(floor)

    def forward(self, power: Tensor, context: Context) -> Tensor:
        return (self.floor + self._gains(context).mT @ power).reciprocal()

    def slope(self, power: Tensor, weights: Tensor, context: Context) -> Tensor:
        return -self._gains(context) * weights.square()

    def _gains(self, context: Context) -> Tensor:
        given = context.spectrum, context.share, context._subband_edges
        return emphasize(*given, self.emphasis, _LEAST_SHARE)


@ops.composite
def emphasize(
    spectrum: Tensor, share: Tensor, edges: Tensor | None, emphasis: float, floor: float
) -> Tensor:
    """The gains of `Speech`. With `edges`, each bin counts for all of its sub-band."""
    gains = (spectrum * (share + floor).square()).pow(emphasis)
    if edges is not None:
        gains = gains * edges.diff()[:, None]
    return gains / gains.sum(-2, keepdim=True)


def _positive(floor: float) -> float:
    if not floor > 0:
        raise ValueError(f"Expected a positive floor, found {floor}.")
    return floor
