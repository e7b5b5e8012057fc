"""The network's convolutions, which cuDNN would otherwise take in TF32.

Signals are (batch, band, frame, width), in which torch's convolutions are fastest.
"""

import torch
from torch import Tensor

from torchdiva._utils.tf32 import convolving_without_tf32


def convolution(x: Tensor, weight: Tensor, dilation: int) -> Tensor:
    """Centred, dilated along the frames, and with zeros beyond x."""
    with convolving_without_tf32():
        y = torch.convolution(_width_first(x), weight, None, *_geometry(weight, dilation))
    return y.movedim(1, -1)


def convolution_backward(
    gradient: Tensor, x: Tensor, weight: Tensor, dilation: int, with_x: bool, with_weight: bool
) -> tuple[Tensor, Tensor]:
    """The gradients of `convolution`. One that is not wanted has no entries."""
    operands = _width_first(gradient), _width_first(x), weight, None, *_geometry(weight, dilation)
    with convolving_without_tf32():
        found = torch.ops.aten.convolution_backward(*operands, [with_x, with_weight, False])
    for_x = found[0].movedim(1, -1) if with_x else x.new_empty(0)
    return for_x, found[1] if with_weight else weight.new_empty(0)


def _width_first(x: Tensor) -> Tensor:
    return x.contiguous().movedim(-1, 1)


def _geometry(
    weight: Tensor, dilation: int
) -> tuple[list[int], list[int], list[int], bool, list[int], int]:
    """The stride, padding, dilation, transposition, output padding and groups."""
    padding = [weight.shape[2] // 2, weight.shape[3] // 2 * dilation]
    return [1, 1], padding, [1, dilation], False, [0, 0], 1
