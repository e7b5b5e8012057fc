"""Semi-online extraction (Section V-C): a sliding window, each started from the one before."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from torchdiva._utils import checks, precision
from torchdiva.nn.beamformer import Beamformer
from torchdiva.nn.layer import FastDIVA
from torchdiva.nn.layer_options import LayerOptions

__all__ = ["OnlineState", "SemiOnline"]

# In a window of two or three seconds, each is about as long as the layer's own.
BLOCKS = 2


@dataclass(frozen=True, kw_only=True, eq=False)
class OnlineState:
    """What `SemiOnline` remembers. It makes the state, and never changes one in place.

    Attributes:
        frames: The latest input, (..., channel, freq, frame).
        pending: How many of those, at the end, have no output yet.
        init: Where the next update starts.
        beamformer: That of the last update, which applies to a signal as long as its window.
    """

    frames: Tensor
    pending: int
    init: Tensor | None
    beamformer: Beamformer | None


class SemiOnline(nn.Module):
    """Runs a layer on the latest `window` frames after every `shift`, and outputs the new ones.

    The joined outputs do not depend on how the input is cut into chunks. It is differentiable, so
    run it under `torch.no_grad()` to keep its memory constant.

    Args:
        layer: None is `FastDIVA(num_blocks=2, num_iterations=1)`.
        window: In frames, which for an instantaneous mixture are samples. It grows to this size.
        shift: The frames from one update to the next.
        warm_up: The frames before the first update, up to `window`. None is `shift`.
        dry: As for `FastDIVA.forward`.

    Examples:
        >>> online = SemiOnline(window=40, shift=8)
        >>> y, state = online(torch.randn(4, 65, 20, dtype=torch.complex64))
        >>> y.shape[-1], online.flush(state).shape[-1]
        (16, 4)
    """

    dry = False  # For modules that were pickled without it.

    def __init__(
        self,
        layer: FastDIVA | None = None,
        *,
        window: int,
        shift: int,
        warm_up: int | None = None,
        dry: bool = False,
    ) -> None:
        super().__init__()
        if not isinstance(layer, FastDIVA | None):
            raise TypeError(f"Expected layer to be a FastDIVA, found {layer!r}.")
        self.layer = FastDIVA(num_blocks=BLOCKS, num_iterations=1) if layer is None else layer
        self.shift = checks.integer("shift", shift, 1)
        self.warm_up = self.shift if warm_up is None else checks.integer("warm_up", warm_up, 1)
        self.window = checks.integer("window", window, max(self.shift, self.warm_up))
        self.dry = bool(dry)

    def forward(
        self, spec: Tensor, state: OnlineState | None = None, *, init: Tensor | None = None
    ) -> tuple[Tensor, OnlineState]:
        """Take the next frames, (..., channel, freq, frame), and the state, which is None at first.

        `init` is as for `FastDIVA`, and replaces the vectors that the state carries.

        Returns:
            The output of every update that is now due, (..., source, freq, frame), and the state.
        """
        checks.signal("spec", spec, ("channel", "freq", "frame"))
        if state is None:
            state = OnlineState(frames=spec[..., :0], pending=0, init=None, beamformer=None)
        checks.continues("spec", spec, state.frames)
        state = replace(
            state,
            frames=torch.cat([state.frames, spec], -1),
            pending=state.pending + spec.shape[-1],
            init=state.init if init is None else init,
        )
        outputs = [self._nothing(spec)]
        while state.pending >= (due := self.warm_up if state.beamformer is None else self.shift):
            output, state = self._update(state, due)
            outputs.append(output)
        return torch.cat(outputs, -1), state

    def flush(self, state: OnlineState) -> Tensor:
        """The output for the frames that are still pending."""
        if state.pending == 0:
            return self._nothing(state.frames)
        return self._update(state, state.pending)[0]

    def extra_repr(self) -> str:
        return f"window={self.window}, shift={self.shift}, warm_up={self.warm_up}"

    def _update(self, state: OnlineState, count: int) -> tuple[Tensor, OnlineState]:
        stop = state.frames.shape[-1] - state.pending + count
        window = state.frames[..., max(stop - self.window, 0) : stop].contiguous()
        beamformer = self.layer.estimate(
            window, init=state.init, after=state.beamformer, dry=self.dry
        )
        following = OnlineState(
            # With one shift more this is the next window, which then needs no second copy.
            frames=state.frames[..., max(stop + self.shift - self.window, 0) :],
            pending=state.pending - count,
            # Zero vectors start afresh, so a NaN in the input passes once it leaves the window.
            init=torch.where(beamformer.next_init.isfinite(), beamformer.next_init, 0),
            beamformer=beamformer,
        )
        return beamformer.apply(window)[..., -count:], following

    def _nothing(self, spec: Tensor) -> Tensor:
        sources = LayerOptions.of(self.layer).output_axes(spec.shape[-3])
        shape = (*spec.shape[:-3], *sources, spec.shape[-2], 0)
        return spec.new_empty(shape, dtype=precision.output_dtype(spec))
