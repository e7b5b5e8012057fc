"""Wind noise suppression for a compact array.

A sound reaches close microphones at about the same level, whereas wind is turbulence at each
microphone by itself. So during gusts, whatever a microphone has beyond the quietest one is wind,
and is turned down. That would harm any other recording, so gusts are first looked for in a few
bins. Series are (..., channel, frame), and pairs (..., channel, other channel, frame).
"""

import math

import torch
from torch import Tensor

from torchdiva.functional.common.algebra import divide, squared
from torchdiva.functional.common.frames import OVERLAP, around, mean_where
from torchdiva.functional.preprocessing.parameters import WIND
from torchdiva.kernels.backend import is_surely_none
from torchdiva.kernels.numerics import safe_to_divide_by

# 120 dB below the peak of the two bands, which keeps every quotient and its gradient finite.
BAND_FLOOR = 1e-12


def suppress_wind(spec: Tensor, frames: Tensor | None, frame_rate: float) -> Tensor:
    """`spec` with its gusts turned down. An item without any is returned exactly as it is.

    Args:
        spec: (..., channel, freq, frame), from `STFT`.
        frames: (...,), the valid frames of each item.
        frame_rate: Frames in a second.
    """
    (channels, bins, _), bin_hertz = spec.shape[-3:], frame_rate / OVERLAP
    low = _bins_of(WIND.low_band_hertz, bin_hertz, bins)
    high = _bins_of(WIND.high_band_hertz, bin_hertz, bins)
    if channels < 2 or high.stop - high.start < WIND.bins_per_band or not spec.numel():
        return spec
    valid = torch.ones_like(spec[..., :1, :1, :], dtype=torch.bool)
    if frames is not None:
        valid = torch.arange(spec.shape[-1], device=spec.device) < frames[..., None, None, None]

    lows = spec[..., low, :].detach().where(valid, 0)
    is_incoherent = _is_incoherent(lows)
    if is_surely_none(is_incoherent):
        return spec

    highs = spec[..., high, :].where(valid, 0)
    peak = torch.maximum(_peak(lows), _peak(highs))
    reach = round(WIND.smoothing_seconds * frame_rate / 2)
    low_power, high_power = (_sums(squared(divide(x, peak)).mean(-2), reach) for x in (lows, highs))
    valid = valid[..., 0, :]
    sensitivity = mean_where(high_power, valid) + BAND_FLOOR
    low_power, high_power = (x.detach() / sensitivity.detach() for x in (low_power, high_power))

    is_neighbour = _is_neighbour(high_power, valid)
    has_dropped_out = valid & (high_power <= WIND.dropout * high_power.amax(-2, True))
    works = valid & ~_near(has_dropped_out, 2 * reach)
    is_compared = is_neighbour[..., None] & works[..., None, :] & works[..., None, :, :]
    is_gust = is_incoherent & _is_gust(low_power, high_power, is_compared)
    is_windy = _is_windy(is_gust.any(-2, keepdim=True), frame_rate)
    is_treated = (is_windy & is_compared.any(-2))[..., None, :]
    if is_surely_none(is_treated):
        return spec

    below, above = spec[..., : high.start, :], spec[..., high.start :, :]
    levels = squared(divide(below.where(is_treated, 0), peak)) / sensitivity[..., None]
    return torch.cat([below * _gains(levels, is_treated, bin_hertz, reach), above], -2)


def _bins_of(band: tuple[float, float], bin_hertz: float, bins: int) -> slice:
    start, stop = (min(round(hertz / bin_hertz), bins) for hertz in band)
    return slice(start, stop, max((stop - start) // WIND.bins_per_band, 1))


def _is_incoherent(lows: Tensor) -> Tensor:
    """(..., channel, 1). Waves this long reach all microphones in phase, so the bins are pooled."""
    signals = torch.view_as_real(divide(lows, _peak(lows)).flatten(-2)).flatten(-2)
    coherence = _cosines(signals).square()
    return (coherence.amax(-1, keepdim=True) < WIND.max_coherence) & signals.any(-1, keepdim=True)


def _is_neighbour(high_power: Tensor, valid: Tensor) -> Tensor:
    """(..., channel, other channel): not if they are far apart, or one is dead or only hisses."""
    envelopes = high_power.sqrt()
    return _cosines((envelopes - mean_where(envelopes, valid)) * valid) > WIND.min_correlation


def _is_gust(low_power: Tensor, high_power: Tensor, is_compared: Tensor) -> Tensor:
    """The low band swells at one microphone and not at a neighbour, while their high bands agree.

    Both powers are relative to the mean of the microphone's high band.
    """
    low, high = ((power + BAND_FLOOR).log() for power in (low_power, high_power))
    low_lead, high_lead = (x[..., None, :] - x[..., None, :, :] for x in (low, high))
    # A steady lead comes from a filter in one of the microphones.
    is_unusual = low_lead > mean_where(low_lead, is_compared) + math.log(WIND.swell)
    is_ahead = is_unusual & (low_lead > math.log(WIND.gust))
    # A fault that hisses has a flat spectrum, beside which any sound would seem a gust.
    is_sound = low_power > WIND.swell * high_power
    agrees = (high_lead.abs() < math.log(WIND.agreement)) & is_sound[..., None, :, :]
    swells = low > mean_where(low, is_compared.any(-2)) + math.log(WIND.swell)
    is_loud = low_power > WIND.gust
    return (is_compared & is_ahead & agrees).any(-2) & swells & is_loud


def _is_windy(is_gust: Tensor, frame_rate: float) -> Tensor:
    """The stretches in which gusts are frequent."""
    reach = round(WIND.gusty_seconds * frame_rate / 2)
    is_gusty = _sums(is_gust.float(), reach) > WIND.gusty_share * 2 * reach
    return _near(is_gusty, reach)


def _gains(levels: Tensor, is_treated: Tensor, bin_hertz: float, reach: int) -> Tensor:
    """As a Wiener filter's, with the quietest microphone for the sound's power."""
    levels = _sums(levels, reach)
    levels = _sums(levels.mT, round(WIND.smoothing_hertz / bin_hertz / 2)).mT + BAND_FLOOR
    quietest = levels.where(is_treated, levels.detach().amax(-3, True)).amin(-3, keepdim=True)
    hertz = bin_hertz * torch.arange(levels.shape[-2], device=levels.device)[:, None]
    ceiling = quietest * WIND.margin * (1 + (hertz / WIND.margin_hertz).square())
    return (ceiling / levels.maximum(ceiling)).where(is_treated, 1)


def _cosines(rows: Tensor) -> Tensor:
    """Between each row and each other one. They are zero on the diagonal, and for rows of zeros."""
    products = rows @ rows.mT
    norms = (products.diagonal(0, -2, -1)[..., None] + BAND_FLOOR).sqrt()
    others = 1 - torch.eye(rows.shape[-2], device=rows.device)
    return products * others / (norms * norms.mT)


def _peak(x: Tensor) -> Tensor:
    peak = torch.view_as_real(x.detach()).abs().amax((-4, -3, -2, -1))[..., None, None, None]
    return safe_to_divide_by(peak)


def _sums(series: Tensor, reach: int) -> Tensor:
    """Of each value with so many to either side."""
    return around(series, reach).sum(-1)


def _near(flags: Tensor, reach: int) -> Tensor:
    return _sums(flags.float(), reach) > 0
