"""The network's convolution. As an operator, it stays out of TF32 in backward and when compiled."""

from typing import Any

from torch import Tensor

from torchdiva.kernels.ops.declaring import Gradients, declare, if_wanted

__all__ = ["convolution"]


def convolution(x: Tensor, weight: Tensor, dilation: int) -> Tensor:
    """Over x, (batch, band, frame, width), with the weight of a `Conv2d`."""
    return _convolution(x, weight, dilation)


def _convolution_backward(needs: Any, g: Tensor, *inputs: Any) -> Gradients:
    for_x, for_weight = _convolution_gradients(g, *inputs, *needs[:2])
    return for_x if needs[0] else None, for_weight if needs[1] else None


_convolution_gradients = declare(
    "convolution_backward",
    "Tensor gradient, Tensor x, Tensor weight, int dilation, bool with_x, bool with_weight",
    lambda _, x, weight, __, *wanted: (if_wanted(x, wanted[0]), if_wanted(weight, wanted[1])),
    results="(Tensor, Tensor)",
)
_convolution = declare(
    "convolution",
    "Tensor x, Tensor weight, int dilation",
    lambda x, weight, _: x.new_empty(*x.shape[:3], weight.shape[0]),
    _convolution_backward,
)
