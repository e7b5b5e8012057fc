"""What the two cancellers share: y = x − Gᴴz, where z is the present and past of the loopback.

G = (Σ r z zᴴ)⁻¹ Σ r z xᴴ is the fit of WPE with other predictors. The weights r are the inverse
power of y, so that it is fitted where only the echo is heard, and needs no detector of double talk.
"""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from torchdiva.functional.common.algebra import epsilon, squared
from torchdiva.functional.common.frames import OVERLAP, around
from torchdiva.functional.echo.parameters import PREDICTION


def reach(hop_seconds: float) -> int:
    """The most frames by which an entry of z is delayed."""
    return round(PREDICTION.tail_seconds / hop_seconds)


def choose_taps(played: Tensor, hop_seconds: float, lead: int = 0) -> Tensor:
    """The channel and the delay of each entry of z, (batch, row, 2).

    `lead` is the frames by which the loopback was moved ahead.
    """
    direct = round(PREDICTION.direct_seconds / hop_seconds) + lead
    lag = torch.arange((direct + reach(hop_seconds) + lead) // 2 + 1, device=played.device)
    lag = lag + (lag - direct).clamp_min(0)  # Frames overlap, so every other will do for the tail.
    channel = torch.arange(played.shape[1], device=played.device)
    rows = torch.stack(torch.broadcast_tensors(channel, lag[:, None]), -1).flatten(0, 1)
    return rows.expand(len(played), -1, -1).contiguous()


def weigh(
    heard: Tensor, echo: Tensor, residual: Tensor, usual: Tensor, hop_seconds: float
) -> Tensor:
    """r, from the powers of x, Gᴴz and y, and the echo's `usual` power in each bin.

    It is zero where the microphones give nothing.
    """
    power = residual + PREDICTION.floor * (heard + echo) + PREDICTION.lowest_floor * usual
    counts, frames = (heard > 0).to(power.dtype), round(PREDICTION.smoothing_seconds / hop_seconds)
    power = avg_pool2d(power * counts, (3, 2 * frames + 1), 1, (1, frames))
    share = avg_pool2d(counts, (3, 2 * frames + 1), 1, (1, frames))
    return counts * share / (power + epsilon(power) ** 2)


def unless_harmful(echo: Tensor, x: Tensor) -> Tensor:
    """Zero in a frame that it would make much louder, as when only the loopback has a click."""
    before, after = (squared(signal.detach()).sum((1, 2), keepdim=True) for signal in (x, x - echo))
    return echo * (after <= PREDICTION.harm * before)


def in_bands(values: Tensor, hop_seconds: float) -> Tensor:
    """Each bin of (..., freq, 1) summed with its neighbours."""
    bins = round(PREDICTION.band_hertz * OVERLAP * hop_seconds)
    return around(values[..., 0], bins).sum(-1, keepdim=True)


def finite(signal: Tensor) -> Tensor:
    """With zeros for NaN and infinity."""
    return torch.view_as_complex(torch.view_as_real(signal).nan_to_num(0, 0, 0))


def peak(signal: Tensor) -> Tensor:
    """Each item's largest real or imaginary part, (batch, 1, 1, 1)."""
    return torch.view_as_real(signal.detach()).abs().amax((1, 2, 3, 4))[:, None, None, None]
