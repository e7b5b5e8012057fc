"""The outputs as the microphones hear them (projection back)."""

import torch
from torch import Tensor

from torchdiva.functional.common.algebra import inner
from torchdiva.functional.common.parameters import SMOOTHING
from torchdiva.functional.common.statistics import Mixture, mixing_vectors
from torchdiva.kernels import ops
from torchdiva.kernels.blocks import Blocks


def smoothed(statistics: Tensor) -> Tensor:
    """This steadies an estimate, and bounds the output while a filter fades into the next block."""
    return ops.with_neighbours(statistics, SMOOTHING.neighbour_weight)


@ops.composite
def image_at(microphone: Tensor, w: Tensor, covariances: Tensor) -> Tensor:
    """w, scaled in each block by its mixing vector's entry for the microphone."""
    return w * inner(mixing_vectors(w, covariances), microphone)


def smoothed_image(mixture: Mixture, w: Tensor, microphone: Tensor) -> Tensor:
    """`image_at`, with each block steadied by its neighbours."""
    return image_at(microphone, w, smoothed(mixture.covariances))


def powers(x: Tensor, blocks: Blocks, *filters: Tensor) -> tuple[Tensor, ...]:
    """Of what each of the filters gives, in one pass."""
    joined = torch.cat(torch.broadcast_tensors(*filters), 1)
    return ops.power(joined, x, blocks).chunk(len(filters), 1)


def split_power(x: Tensor, part: Tensor, whole: Tensor, blocks: Blocks) -> tuple[Tensor, Tensor]:
    """The power of what these filters give, and of what they leave of the whole.

    The whole must have unit variance, so that one floor suits all and no gradient overflows.
    """
    own, rest = powers(x, blocks, part, whole - part)
    return own, rest
