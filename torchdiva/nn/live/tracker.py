"""The module around `functional.live`: the layer, and whom it is to follow."""

from functools import partial

from torch import Tensor, nn

from torchdiva.functional.common.algebra import divide, squared
from torchdiva.functional.common.settings import DRY_SPEECH
from torchdiva.functional.live import tracking
from torchdiva.functional.live.aiming import Steering
from torchdiva.functional.live.parameters import WINDOW
from torchdiva.functional.strategies.strategy import Hints
from torchdiva.kernels import backend
from torchdiva.nn.layer import FastDIVA
from torchdiva.nn.layer_options import LayerOptions
from torchdiva.nn.pilot import place_mask, place_of

# Whom a tracker follows. A postfilter is told by the index.
GOALS = ("loudest", "anyone", "steered")


class Tracker(nn.Module):
    """Splits the frames of one stream into the talker and the rest. The caller keeps its state."""

    def __init__(
        self, layer: FastDIVA, *, keep: str = "one", pilot: nn.Module | None = None
    ) -> None:
        super().__init__()
        self.layer, self.keep, self.pilot = layer, keep, pilot

    def steering(self, enrollment: Tensor | None) -> Steering | None:
        """An enrolment clip's spectrogram, (channel, freq, frame), takes the place of the pilot."""
        if enrollment is None:
            return None if self.pilot is None else Steering(self.pilot)
        clip = divide(enrollment[None], enrollment.abs().max())
        return Steering(partial(place_mask, place_of(clip)), _loudest_part(clip))

    def goal(self, steering: Steering | None) -> int:
        if self.keep == "all":
            return GOALS.index("anyone")
        return GOALS.index("loudest" if steering is None else "steered")

    def forward(
        self, spec: Tensor, memory: tracking.Memory | None, steering: Steering | None
    ) -> tuple[tracking.Split, tracking.Memory]:
        """Take the next frames, (channel, freq, frame). The split has a batch of one."""
        pipeline = LayerOptions.of(self.layer).pipeline(spec, Hints(), dry=True, keep=self.keep)
        with backend.running(self.layer.backend, spec.device):
            return tracking.advance(spec[None], memory, pipeline, steering)

    def extra_repr(self) -> str:
        return f"keep={self.keep!r}"


def _loudest_part(clip: Tensor) -> Tensor:
    """As long as the earlier part of a window, or all of it, at unit power."""
    frames = min(DRY_SPEECH.frames(WINDOW.earlier_seconds), clip.shape[-1])
    start = int(squared(clip).sum((0, 1, 2)).unfold(0, frames, 1).sum(1).argmax())
    part = clip[..., start : start + frames]
    return part * squared(part).mean().rsqrt()
