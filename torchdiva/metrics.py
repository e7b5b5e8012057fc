"""The paper's measures of accuracy, for mixtures whose parts are known. All are linear.

Signals are (..., source, freq, frame) and results (..., source, freq). For BSS Eval's SDR and for
SI-SDR, which suit audio, see torchmetrics.
"""

import numpy as np
import torch
from torch import Tensor

from torchdiva.nn.beamformer import Beamformer

__all__ = ["isr", "match", "sdr", "sinr"]


def match(beamformer: Beamformer, mixture: Tensor, images: Tensor) -> tuple[Tensor, Tensor]:
    """Resolve the order: for each source the output that holds it, and its own part in that output.

    The order is the one with the least mean ISR in dB, and is the same in all bins.

    Args:
        beamformer: With at least as many outputs as there are `images`.
        mixture: (..., channel, freq, frame).
        images: The wanted sources' parts in it, (..., source, channel, freq, frame).
    """
    from scipy.optimize import linear_sum_assignment

    outputs = beamformer.apply(mixture)
    if outputs.ndim != mixture.ndim or images.ndim != mixture.ndim + 1:
        raise ValueError(
            f"Expected images of shape (..., source, channel, freq, frame) and outputs without a "
            f"channel axis, found {tuple(images.shape)} and {tuple(outputs.shape)}."
        )
    if images.shape[-4] > outputs.shape[-3]:
        raise ValueError(f"Expected at most {outputs.shape[-3]} images, found {images.shape[-4]}.")
    parts = torch.stack([beamformer.apply(image) for image in images.unbind(-4)], -4)
    costs = isr(outputs.unsqueeze(-4).expand_as(parts), parts).log().nan_to_num(0, 99, -99).mean(-1)
    tables = costs.reshape(-1, *costs.shape[-2:]).numpy(force=True)
    order = torch.from_numpy(np.stack([linear_sum_assignment(table)[1] for table in tables]))
    order = order.to(mixture.device).reshape(*costs.shape[:-1], 1, 1)
    wanted = parts.take_along_dim(order[..., None], -3).squeeze(-3)
    return outputs.take_along_dim(order, -3), wanted


def isr(outputs: Tensor, wanted: Tensor) -> Tensor:
    """The interference-to-signal ratio of equation 88.

    It is the power of all else in the outputs, over that of their `wanted` parts.
    """
    _check_alike(outputs, wanted)
    return _energy(outputs - wanted) / _energy(wanted)


def sinr(outputs: Tensor, wanted: Tensor) -> Tensor:
    """The signal-to-interference-plus-noise ratio, which is the inverse of `isr`."""
    return isr(outputs, wanted).reciprocal()


def sdr(wanted: Tensor, sources: Tensor) -> Tensor:
    """The paper's signal-to-distortion ratio.

    It is the power of the outputs' `wanted` parts, over that of what no constant gain on the true
    `sources` explains.
    """
    _check_alike(wanted, sources)
    gains = (wanted * sources.conj()).sum(-1) / _energy(sources)
    return _energy(wanted) / _energy(wanted - gains[..., None] * sources)


def _energy(signals: Tensor) -> Tensor:
    parts = (
        torch.view_as_real(signals.resolve_conj()).flatten(-2) if signals.is_complex() else signals
    )
    return torch.linalg.vector_norm(parts, dim=-1).square()


def _check_alike(first: Tensor, second: Tensor) -> None:
    if first.shape != second.shape:
        raise ValueError(
            f"Expected signals of one shape, found {tuple(first.shape)} and {tuple(second.shape)}."
        )
