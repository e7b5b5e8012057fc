"""The outputs as the microphones hear them."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchdiva.functional.algebra import inner
from torchdiva.functional.mixture import Mixture

# How much each neighbouring block counts beside the block itself.
NEIGHBOUR_WEIGHT = 0.5
# 60 dB below its bin's mean, a power no longer says who is present.
FAINT = 1e-6


@dataclass(frozen=True)
class Images:
    """Separating vectors w, with mixing vectors from covariances that their neighbours steady."""

    mixture: Mixture
    w: Tensor
    covariances: Tensor
    mixing: Tensor

    @staticmethod
    def of(mixture: Mixture, w: Tensor) -> "Images":
        covariances = mixture.kernels.with_neighbours(mixture.covariances, NEIGHBOUR_WEIGHT)
        return Images(mixture, w, covariances, mixture.mixing(w, covariances))

    def at(self, microphone: Tensor) -> Tensor:
        """The filters that give each output as this microphone hears it."""
        return self.w * inner(self.mixing, microphone)

    def split(self, microphone: Tensor) -> tuple[Tensor, Tensor]:
        """The power at a microphone of each output, and of all the rest."""
        return split_power(self.mixture, self.at(microphone), microphone)


def split_power(mixture: Mixture, part: Tensor, whole: Tensor) -> tuple[Tensor, Tensor]:
    """The power of what these filters give, and of what they leave of the whole, in one pass.

    Both are relative to the whole's mean, so that one floor suits all and no gradient overflows.
    """
    filters = torch.cat([part, whole - part], 1) * mixture.overall_variance(whole).rsqrt()
    own, rest = mixture.kernels.power(filters, mixture.x).chunk(2, 1)
    return own, rest
