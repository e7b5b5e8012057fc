"""The steps of the learned source model that torch spends the most passes over memory on.

Each is defined here, and runs as one loop in inference on the fused backend.
"""

from torch import Tensor
from torch.nn.functional import layer_norm

from torchdiva.kernels import modes
from torchdiva.kernels.operators.declaring import load


def modulate(spread: Tensor, terms: Tensor, one: Tensor, other: Tensor, fused: bool) -> Tensor:
    """a + b · one + c · other, for two signals of shape (..., freq, frame).

    The `terms` a, b and c are (..., 3, band, frame), and reach the bins through `spread`,
    (freq, band), in which each bin takes from two neighbouring bands.
    """
    if fused and modes.is_cpu_inference(terms, one, other):
        return load("fused_steps").modulate(spread, terms, one, other)
    a, b, c = terms.unbind(-3)
    return (spread @ a).addcmul_(spread @ b, one).addcmul_(spread @ c, other)


def activate(
    hidden: Tensor,
    valid: Tensor,
    norm: tuple[Tensor, Tensor, float],
    band_weights: Tensor,
    fused: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    """A layer norm and a ReLU, then sums over the weighted bands, and over the frames.

    `hidden` is (batch, band, frame, width), and `valid` (batch, 1, frame, 1).
    """
    if fused and modes.is_cpu_inference(hidden, *norm, band_weights):
        return load("fused_steps").activate(hidden, valid, norm, band_weights)
    active = layer_norm(hidden, hidden.shape[-1:], *norm).mul_(valid).relu_()
    return active, (active * band_weights).sum(1), active.sum(2, keepdim=True)


def merge(total: Tensor, hidden: Tensor, by_frame: Tensor, by_band: Tensor, fused: bool) -> Tensor:
    """Add to `total`, in place, its like and two terms with one band and with one frame."""
    if fused and total.is_contiguous() and modes.is_cpu_inference(total, hidden, by_frame, by_band):
        return load("fused_steps").merge(total, hidden, by_frame, by_band)
    return total.add_(by_frame).add_(by_band).add_(hidden)
