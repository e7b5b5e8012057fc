"""The output in the frames that no filter was fitted to."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Bypass:
    """A transient stays as it is heard, since it may be a word, and no frame near it is boosted.

    Attributes:
        channel: The one at which each item is heard, (batch,). None if it is heard at all of them.
        gains: From the microphones to what is heard, (batch, listener or 1, freq or 1, 1).
        transient: (batch, frame), and false in the padding.
        counted: (batch, frame).
    """

    channel: Tensor | None
    gains: Tensor
    transient: Tensor
    counted: Tensor

    def apply(self, y: Tensor, x: Tensor) -> Tensor:
        """To the outputs y of x, with the listeners of each source side by side."""
        if self.channel is not None:
            x = x[torch.arange(x.shape[0], device=x.device), self.channel, None]
        heard, y = (x * self.gains.to(x.dtype))[:, None], y.unflatten(1, (-1, x.shape[1]))
        is_boosted = y.detach().abs() > 2 * heard.detach().abs()
        transient, counted = self.transient[:, None, None, None], self.counted[:, None, None, None]
        return torch.where(transient | ~counted & is_boosted, heard, y).flatten(1, 2)
