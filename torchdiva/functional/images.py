"""The outputs as the microphones hear them."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchdiva.functional.algebra import inner
from torchdiva.functional.kernels import Kernels
from torchdiva.functional.mixture import Mixture, mixing
from torchdiva.functional.shortcuts import shortcut

# How much each neighbouring block counts beside the block itself.
NEIGHBOUR_WEIGHT = 0.5


@dataclass(frozen=True)
class Images:
    """Separating vectors w, with covariances that their neighbours steady."""

    mixture: Mixture
    w: Tensor
    covariances: Tensor

    @staticmethod
    def of(mixture: Mixture, w: Tensor) -> "Images":
        covariances = mixture.kernels.with_neighbours(mixture.covariances, NEIGHBOUR_WEIGHT)
        return Images(mixture, w, covariances)

    def at(self, microphone: Tensor) -> Tensor:
        """The filters that give each output as this microphone hears it."""
        return image_at(self.mixture.kernels, self.covariances, self.w, microphone)

    def split(self, microphone: Tensor) -> tuple[Tensor, Tensor]:
        """The power at a microphone of each output and of all the rest, relative to its mean."""
        mixture, unit = self.mixture, self.mixture.normalize(microphone)
        return split_power(mixture.kernels, mixture.x, self.at(unit), unit)


@shortcut
def image_at(kernels: Kernels, covariances: Tensor, w: Tensor, microphone: Tensor) -> Tensor:
    """w, scaled in each block by its mixing vector's entry for the microphone."""
    return w * inner(mixing(kernels, w, covariances), microphone)


def split_power(kernels: Kernels, x: Tensor, part: Tensor, whole: Tensor) -> tuple[Tensor, Tensor]:
    """The power of what these filters give, and of what they leave of the whole, in one pass.

    The whole must have unit variance, so that one floor suits all and no gradient overflows.
    """
    own, rest = kernels.power(torch.cat([part, whole - part], 1), x).chunk(2, 1)
    return own, rest
