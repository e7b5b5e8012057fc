"""The network inside the learned source model."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchdiva.kernels import ops


class BandNetwork(nn.Module):
    """Maps (batch, inputs, band, frame) to (batch, outputs, band, frame), and to zero at first.

    `valid`, (batch, 1, 1, frame), is false in the padding, which has no effect on the rest. It
    computes in the precision of its input, whatever `.half()` or `.double()` did to the parameters.
    """

    def __init__(self, inputs: int, outputs: int, bands: int, width: int, depth: int) -> None:
        super().__init__()
        self.entry = nn.Conv2d(inputs, width, 3, padding=1)
        self.position = nn.Parameter(0.1 * torch.randn(bands, 1, width))
        self.stages = nn.ModuleList(_Stage(bands, width, 2**i) for i in range(depth))
        self.exit = nn.Linear(width, outputs)
        nn.init.zeros_(self.exit.weight)
        nn.init.zeros_(self.exit.bias)

    def forward(self, features: Tensor, valid: Tensor) -> Tensor:
        features = (features * valid).movedim(1, -1).contiguous().movedim(-1, 1)
        # From here on (batch, band, frame, width), in which convolutions on a CPU are fastest.
        hidden, valid = _run(self.entry, features).movedim(1, -1), valid.movedim(1, -1)
        hidden = hidden.add_(self.position.to(hidden.dtype))
        for stage in self.stages:
            hidden = stage(hidden, valid)
        return _run(self.exit, hidden.relu_()).movedim(-1, 1)


class _Stage(nn.Module):
    """Each point also hears from its neighbours, its whole frame, and its band at all times."""

    def __init__(self, bands: int, width: int, dilation: int) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(width)
        self.nearby = nn.Conv2d(width, width, 3, padding=(1, dilation), dilation=(1, dilation))
        self.band_weights = nn.Parameter(1 + 0.3 * torch.randn(bands, 1, width))
        self.frame = nn.Conv1d(width, 2 * width, 5, padding=2 * dilation, dilation=dilation)
        self.from_frame = nn.Linear(2 * width, width)
        self.from_band = nn.Linear(width, width)
        self.from_item = nn.Linear(2 * width, width)

    def forward(self, hidden: Tensor, valid: Tensor) -> Tensor:
        given = self.norm.weight, self.norm.bias, self.band_weights
        gains, shifts, band_weights = (value.to(hidden.dtype) for value in given)
        active, over_bands, over_frames = activate(
            hidden, valid, band_weights, gains, shifts, self.norm.eps
        )
        frames = valid.sum(2, keepdim=True).clamp_min(1)
        frame = _run(self.frame, over_bands.mT / hidden.shape[1]).mT.relu()[:, None] * valid
        band = _run(self.from_band, over_frames / frames)
        item = _run(self.from_item, frame.sum(2, keepdim=True) / frames)
        nearby = _run(self.nearby, active.movedim(-1, 1)).movedim(1, -1)
        return nearby.add_(_run(self.from_frame, frame) + item).add_(band).add_(hidden)


@ops.composite
def activate(
    hidden: Tensor, valid: Tensor, band_weights: Tensor, gains: Tensor, shifts: Tensor, eps: float
) -> tuple[Tensor, Tensor, Tensor]:
    """A layer norm and a ReLU, then sums over the weighted bands, and over the frames.

    `hidden` is (batch, band, frame, width), and `valid` (batch, 1, frame, 1).
    """
    normalized = functional.layer_norm(hidden, hidden.shape[-1:], gains, shifts, eps)
    active = normalized.mul_(valid).relu_()
    return active, (active * band_weights).sum(1), active.sum(2, keepdim=True)


def _run(layer: nn.Linear | nn.Conv1d | nn.Conv2d, x: Tensor) -> Tensor:
    """Without changing the layer even for a moment, since other threads may be using it."""
    if layer.weight.dtype == x.dtype:
        return layer(x)
    weight, bias = (value.to(x.dtype) for value in layer.parameters())
    if isinstance(layer, nn.Linear):
        return functional.linear(x, weight, bias)
    convolve = functional.conv1d if isinstance(layer, nn.Conv1d) else functional.conv2d
    return convolve(x, weight, bias, padding=layer.padding, dilation=layer.dilation)
