"""The outputs as the microphones hear them (projection back)."""

import torch
from torch import Tensor

from torchdiva.functional.algebra import inner
from torchdiva.functional.statistics import Mixture, mixing_vectors
from torchdiva.kernels import ops
from torchdiva.kernels.blocks import Blocks

# How much each neighbouring block counts beside the block itself.
NEIGHBOUR_WEIGHT = 0.5


def smoothed(statistics: Tensor) -> Tensor:
    """This steadies an estimate, and bounds the output while a filter fades into the next block."""
    return ops.with_neighbours(statistics, NEIGHBOUR_WEIGHT)


def image_at(microphone: Tensor, w: Tensor, covariances: Tensor) -> Tensor:
    """w, scaled in each block by its mixing vector's entry for the microphone."""
    return w * inner(mixing_vectors(w, covariances), microphone)


def output_and_rest(mixture: Mixture, w: Tensor, microphone: Tensor) -> tuple[Tensor, Tensor]:
    """The power at a microphone of each output and of all the rest, relative to its mean."""
    unit = mixture.normalize(microphone)
    image = image_at(unit, w, smoothed(mixture.covariances))
    return split_power(mixture.x, image, unit, mixture.blocks)


def split_power(x: Tensor, part: Tensor, whole: Tensor, blocks: Blocks) -> tuple[Tensor, Tensor]:
    """The power of what these filters give, and of what they leave of the whole, in one pass.

    The whole must have unit variance, so that one floor suits all and no gradient overflows.
    """
    own, rest = ops.power(torch.cat([part, whole - part], 1), x, blocks).chunk(2, 1)
    return own, rest
