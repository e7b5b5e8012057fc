"""The tracker and the postfilter together, for each item of a stream's batch."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchdiva._utils import precision
from torchdiva.functional.common.layout import flatten_batch
from torchdiva.functional.live.aiming import Steering
from torchdiva.functional.live.softening import softened
from torchdiva.functional.live.tracking import Memory
from torchdiva.functional.live.window import recent_frames
from torchdiva.nn.layer import FastDIVA
from torchdiva.nn.live.postfilter import Postfilter, Recurrence
from torchdiva.nn.live.tracker import Tracker


class Followed(NamedTuple):
    """The state of one item."""

    steering: Steering | None
    memory: Memory | None = None
    recurrence: Recurrence | None = None


class Following(nn.Module):
    """Takes the place of `SemiOnline` in a trained stream. Each call is one update.

    Items are taken one by one, since each decides for itself how much work its sound is worth.
    """

    def __init__(self, tracker: Tracker, postfilter: Postfilter, shift: int) -> None:
        super().__init__()
        self.tracker, self.postfilter = tracker, postfilter
        self.shift, self.window = shift, recent_frames()

    @property
    def layer(self) -> FastDIVA:
        return self.tracker.layer

    def start(self, spec: Tensor, enrollment: Tensor | None) -> list[Followed]:
        """The state for these first frames, and the spectrogram of a clip for all or for each."""
        items = len(flatten_batch(spec))
        if enrollment is None:
            return [Followed(self.tracker.steering(None))] * items
        clips = flatten_batch(enrollment.to(spec)).expand(items, -1, -1, -1)
        return [Followed(self.tracker.steering(clip)) for clip in clips]

    def forward(self, spec: Tensor, state: list[Followed]) -> tuple[Tensor, list[Followed]]:
        """From (..., channel, freq, frame) to (..., 1, freq, frame)."""
        # A live stream must go on, so a frame that is no number counts as a dropout.
        x = flatten_batch(spec.where(spec.isfinite().all(-2, keepdim=True), 0))
        outputs, following = [x.new_zeros(0, *x.shape[2:])], []
        with precision.full(spec.device):
            for frames, (steering, memory, recurrence) in zip(x, state, strict=True):
                split, memory = self.tracker(frames, memory, steering)
                told = torch.tensor([[self.tracker.goal(steering)], [x.shape[-1]]], device=x.device)
                output, recurrence = self.postfilter(split, *told, recurrence)
                outputs.append(softened(output, split.talker))
                following.append(Followed(steering, memory, recurrence))
        return torch.cat(outputs).reshape(*spec.shape[:-3], 1, *spec.shape[-2:]), following

    def extra_repr(self) -> str:
        return f"shift={self.shift}"
