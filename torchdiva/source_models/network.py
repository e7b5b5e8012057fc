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
        self.entry = _Nearby(inputs, width, 3, padding=1)
        self.position = nn.Parameter(0.1 * torch.randn(bands, 1, width))
        self.stages = nn.ModuleList(_Stage(bands, width, 2**i) for i in range(depth))
        self.exit = _Exit(width, outputs)
        nn.init.zeros_(self.exit.weight)
        nn.init.zeros_(self.exit.bias)

    def forward(self, features: Tensor, valid: Tensor) -> Tensor:
        # From here on (batch, band, frame, width), in which torch's convolutions are fastest.
        features, valid = (features * valid).movedim(1, -1), valid.movedim(1, -1)
        hidden = self.entry(features, *_like(features, self.position))
        frames = valid.sum(2, keepdim=True).clamp_min(1)
        for stage in self.stages:
            hidden = stage(hidden, valid, frames)
        return self.exit(hidden.relu())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        _upgrade(self, entry=_Nearby, exit=_Exit)


class _Stage(nn.Module):
    """Each point also hears from its neighbours, its whole frame, and its band at all times."""

    def __init__(self, bands: int, width: int, dilation: int) -> None:
        super().__init__()
        self.norm = _Activation(width)
        self.nearby = _Nearby(width, width, 3, padding=(1, dilation), dilation=(1, dilation))
        self.band_weights = nn.Parameter(1 + 0.3 * torch.randn(bands, 1, width))
        self.frame = _OverFrames(width, 2 * width, 5, padding=2 * dilation, dilation=dilation)
        self.from_frame = _Linear(2 * width, width)
        self.from_band = _Linear(width, width)
        self.from_item = _Linear(2 * width, width)

    def forward(self, hidden: Tensor, valid: Tensor, frames: Tensor) -> Tensor:
        active, over_bands, over_frames = self.norm(hidden, valid, self.band_weights)
        frame = self.frame(over_bands[:, None], hidden.shape[1]).relu() * valid
        item = self.from_item(frame.sum(2, keepdim=True) / frames)
        for_bands = self.from_band(over_frames / frames) + item
        return self.nearby(active, for_bands, self.from_frame(frame), hidden)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        _upgrade(self, norm=_Activation, nearby=_Nearby, frame=_OverFrames)
        _upgrade(self, from_frame=_Linear, from_band=_Linear, from_item=_Linear)


# These are torch's layers for their weights, and each runs fused with the steps around it.


class _Nearby(nn.Conv2d):
    def forward(self, x: Tensor, for_bands: Tensor, *terms: Tensor) -> Tensor:  # type: ignore[override]
        weight, bias = _like(x, self.weight, self.bias)
        return convolve(x, weight, self.dilation[1], for_bands + bias, *terms)


class _OverFrames(nn.Conv1d):
    def forward(self, sums: Tensor, bands: int) -> Tensor:  # type: ignore[override]
        weight, bias = _like(sums, self.weight[:, :, None], self.bias)
        return bias.add(ops.convolution(sums, weight, self.dilation[0]), alpha=1 / bands)


class _Activation(nn.LayerNorm):
    def forward(  # type: ignore[override]
        self, hidden: Tensor, valid: Tensor, band_weights: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        weights, gains, shifts = _like(hidden, band_weights, self.weight, self.bias)
        return activate(hidden, valid, weights, gains, shifts, self.eps)


class _Linear(nn.Linear):
    def forward(self, x: Tensor) -> Tensor:
        return functional.linear(x, *_like(x, self.weight, self.bias))


class _Exit(nn.Linear):
    def forward(self, hidden: Tensor) -> Tensor:
        weight, bias = _like(hidden, self.weight, self.bias)
        weight = weight.expand(*hidden.shape[:2], -1, -1)  # Or `matmul` would copy the features.
        return (weight @ hidden.mT).add_(bias[:, None]).transpose(1, 2)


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


def _upgrade(module: nn.Module, **kinds: type[nn.Module]) -> None:
    """Older pickles hold torch's own layers in these places."""
    for name, kind in kinds.items():
        if type(layer := getattr(module, name)) is kind.__base__:
            layer.__class__ = kind


def _like(x: Tensor, *parameters: Any) -> list[Tensor]:
    """Without changing a layer even for a moment, since other threads may be using it."""
    return [one if one.dtype == x.dtype else one.to(x.dtype) for one in parameters]
