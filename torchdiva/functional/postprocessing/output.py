"""The linear map from the input to the output."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchdiva.functional.postprocessing.parameters import RESTRAINT
from torchdiva.functional.preprocessing.repair import Repair
from torchdiva.kernels import ops
from torchdiva.kernels.blocks import Blocks


@dataclass(frozen=True)
class Passthrough:
    """The output in the frames that no filter was fitted to.

    A transient stays as it is heard, since it may be a word, and no frame near it is boosted.

    Attributes:
        channel: The one at which each source is heard, (batch, source or 1). None is all of them.
        gains: From the microphones to what is heard, (batch, channel or 1, freq or 1, 1).
        transient: (batch, frame), and false in the padding.
        counted: (batch, frame).
    """

    channel: Tensor | None
    gains: Tensor
    transient: Tensor
    counted: Tensor

    def apply(self, y: Tensor, x: Tensor) -> Tensor:
        """To the outputs y of x, with the images of each source side by side."""
        if self.channel is None:
            heard = x[:, None]
        else:
            items = torch.arange(x.shape[0], device=x.device)[:, None]
            heard = x[items, self.channel[..., None].flatten(1), None]
        heard, y = heard * self.gains[:, None].to(x.dtype), y.unflatten(1, (-1, heard.shape[2]))
        is_boosted = y.detach().abs() > RESTRAINT.max_boost * heard.detach().abs()
        transient, counted = self.transient[:, None, None, None], self.counted[:, None, None, None]
        return torch.where(transient | ~counted & is_boosted, heard, y).flatten(1, 2)


@dataclass(frozen=True)
class OutputFilter:
    """Filters for each block, and all else that it takes to apply them.

    Attributes:
        fades: Whether the filters are crossfaded from block to block.
        input_shape: The shape of the signals that they were estimated on.
        repair: What the input must go through first, if anything.
        gains: For each filter, bin and frame, if their output is to be weighted.
        added: Another filter of the repaired signals, whose output is added to this one's.
    """

    filters: Tensor
    blocks: Blocks
    fades: bool
    input_shape: tuple[int, ...]
    repair: Repair | None = None
    gains: Tensor | None = None
    passthrough: Passthrough | None = None
    added: "OutputFilter | None" = None

    def repaired(self, x: Tensor) -> Tensor:
        return x if self.repair is None else self.repair.apply(x)

    def filter(self, x: Tensor) -> Tensor:
        """The outputs, for signals that are `repaired`."""
        run = ops.crossfade if self.fades else ops.project
        y = run(self.filters.to(x.dtype), x, self.blocks)
        y = y if self.passthrough is None else self.passthrough.apply(y, x)
        y = y if self.gains is None else y * self.gains
        return y if self.added is None else y + self.added.filter(x)

    def weighted(self, gains: Tensor) -> "OutputFilter":
        return replace(self, gains=gains if self.gains is None else gains * self.gains)

    def for_frames_of(self, x: Tensor) -> "OutputFilter":
        """Filters of one block for another length, without what was found for single frames."""
        frames = x.shape[-1]
        blocks = Blocks.by_count(torch.full_like(self.blocks.lengths, frames), x, 1)
        repair = self.repair and replace(self.repair, predictors=None, hum=None)
        shape = (*self.input_shape[:-1], frames)
        return OutputFilter(self.filters, blocks, self.fades, shape, repair)
