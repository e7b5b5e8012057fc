"""The outputs as the microphones hear them."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchdiva.functional.algebra import inner
from torchdiva.functional.mixture import Mixture
from torchdiva.kernels.memory import out_for

# How much each neighbouring block counts beside the block itself.
NEIGHBOUR_WEIGHT = 0.5
# 60 dB below its bin's mean, a power no longer says who is present.
FAINT = 1e-6


@dataclass(frozen=True)
class Images:
    """Separating vectors w, with mixing vectors from covariances steadied by `with_neighbours`."""

    mixture: Mixture
    w: Tensor
    covariances: Tensor
    mixing: Tensor

    @staticmethod
    def of(mixture: Mixture, w: Tensor) -> "Images":
        covariances = with_neighbours(mixture.covariances)
        return Images(mixture, w, covariances, mixture.mixing(w, covariances))

    def at(self, microphone: Tensor) -> Tensor:
        """The filters that give each output as this microphone hears it."""
        return self.w * inner(self.mixing, microphone)

    def split(self, microphone: Tensor) -> tuple[Tensor, Tensor]:
        """The power at a microphone of each output, and of all the rest.

        Both are relative to the bin's mean, so that one floor suits all and no gradient overflows.
        """
        unit = self.mixture.normalize(microphone)
        heard, power = self.at(unit), self.mixture.kernels.power
        return power(heard, self.mixture.x), power(unit - heard, self.mixture.x)


def with_neighbours(statistics: Tensor, weight: float = NEIGHBOUR_WEIGHT) -> Tensor:
    """Each block's statistics with those beside it added in at this weight.

    This steadies the estimate, and bounds the output while a filter fades into the next block.
    """
    parts = torch.view_as_real(statistics)
    sums = torch.mul(parts, 1, out=out_for(parts))
    sums[:, :, :, 1:].add_(parts[:, :, :, :-1], alpha=weight)
    sums[:, :, :, :-1].add_(parts[:, :, :, 1:], alpha=weight)
    return torch.view_as_complex(sums)
