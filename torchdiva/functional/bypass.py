"""The output in the frames that no filter was fitted to."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchdiva.functional.algebra import squared


@dataclass(frozen=True)
class Bypass:
    """A transient stays as it is heard, since it may be a word, and no frame near it is boosted.

    Attributes:
        channel: The one at which each item is heard, (batch,). None if it is heard at all of them.
        gains: From the microphones to what is heard, (batch, listener or 1, freq or 1, 1).
        transient: (batch, frame), and false in the padding.
        counted: (batch, frame).
        peak: Each item's, in the frames that counted, as scalars. It keeps squares in range.
    """

    channel: Tensor | None
    gains: Tensor
    transient: Tensor
    counted: Tensor
    peak: Tensor

    def apply(self, y: Tensor, x: Tensor) -> Tensor:
        """To the outputs y of x, with the listeners of each source side by side."""
        if self.channel is not None:
            x = x[torch.arange(len(x), device=x.device), self.channel, None]
        heard, y = (x * self.gains.to(x.dtype))[:, None], y.unflatten(1, (-1, x.shape[1]))
        scale = self.peak.reciprocal().to(x.dtype)
        is_boosted = squared(y.detach() * scale) > squared(heard.detach() * (2 * scale))
        transient, counted = self.transient[:, None, None, None], self.counted[:, None, None, None]
        return torch.where(transient | ~counted & is_boosted, heard, y).flatten(1, 2)
