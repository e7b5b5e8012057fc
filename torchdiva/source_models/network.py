"""The network inside the learned source model."""

from typing import Any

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
        # From here on (batch, band, frame, width), in which torch's convolutions are fastest.
        features, valid = (features * valid).movedim(1, -1), valid.movedim(1, -1)
        weight, bias, position = _like(features, self.entry.weight, self.entry.bias, self.position)
        hidden = convolve(features, weight, 1, position + bias)
        frames = valid.sum(2, keepdim=True).clamp_min(1)
        for stage in self.stages:
            hidden = stage(hidden, valid, frames)
        weight, bias = _like(hidden, self.exit.weight, self.exit.bias)
        weight = weight.expand(*hidden.shape[:2], -1, -1)  # Or `matmul` would copy the features.
        return (weight @ hidden.relu_().mT).add_(bias[:, None]).transpose(1, 2)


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

    def forward(self, hidden: Tensor, valid: Tensor, frames: Tensor) -> Tensor:
        weights, gains, shifts = _like(hidden, self.band_weights, self.norm.weight, self.norm.bias)
        active, over_bands, over_frames = activate(
            hidden, valid, weights, gains, shifts, self.norm.eps
        )
        weight, bias = _like(hidden, self.frame.weight[:, :, None], self.frame.bias)
        frame = ops.convolution(over_bands[:, None], weight, self.frame.dilation[0])
        frame = bias.add(frame, alpha=1 / hidden.shape[1]).relu_() * valid
        item = _run(self.from_item, frame.sum(2, keepdim=True) / frames)
        weight, bias = _like(hidden, self.nearby.weight, self.nearby.bias)
        for_bands = _run(self.from_band, over_frames / frames) + (item + bias)
        for_frames = _run(self.from_frame, frame)
        return convolve(active, weight, self.nearby.dilation[1], for_bands, for_frames, hidden)


@ops.composite
def convolve(
    x: Tensor,
    weight: Tensor,
    dilation: int,
    for_bands: Tensor,
    for_frames: Tensor | None = None,
    skip: Tensor | None = None,
) -> Tensor:
    """Three by three over x, (batch, band, frame, width), with zeros beyond it.

    To that it adds a term for each band, one for each frame, and one for each point.
    """
    return add_terms(ops.convolution(x, weight, dilation), for_bands, for_frames, skip)


@ops.composite
def add_terms(
    y: Tensor, for_bands: Tensor, for_frames: Tensor | None, skip: Tensor | None
) -> Tensor:
    y = y + for_bands
    for term in (for_frames, skip):
        y = y if term is None else y.add_(term)
    return y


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


def _run(layer: nn.Linear, x: Tensor) -> Tensor:
    if layer.weight.dtype == x.dtype:
        return layer(x)
    return functional.linear(x, *_like(x, layer.weight, layer.bias))


def _like(x: Tensor, *parameters: Any) -> list[Tensor]:
    """Without changing a layer even for a moment, since other threads may be using it."""
    return [one if one.dtype == x.dtype else one.to(x.dtype) for one in parameters]
