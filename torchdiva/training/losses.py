"""How close outputs are to their targets, in dB. Both are (..., time), at 16 kHz and unit peak."""

from collections.abc import Callable

import torch
from torch import Tensor
from torchmetrics.functional.audio import scale_invariant_signal_distortion_ratio

from torchdiva.nn.stft import STFT
from torchdiva.training.rooms import RATE

_STFT = STFT(128)
# Magnitudes are raised to this power, as loudness is.
_COMPRESSION = 0.3
# 60 dB below a signal's mean power, nothing is heard.
_FLOOR = 1e-6
# Speech that was removed counts so many times as much as noise that was left.
_REMOVAL = 3.0
# Envelopes are compared over 384 ms, in third-octave bands from 150 Hz to 7.6 kHz.
_SEGMENT_FRAMES, _LOWEST_BAND, _BANDS = 48, 150, 18
# A likeness well out of reach, or the scenes that are nearly clean would decide the gradient.
_NEVER = 1.25


def spectrum(output: Tensor, target: Tensor) -> Tensor:
    """The SDR of compressed magnitudes, in which the faint high frequencies count too."""
    found, wanted = (_power(x).pow(_COMPRESSION / 2).flatten(-2) for x in (output, target))
    gain = (wanted * wanted).sum(-1, keepdim=True) / (found * wanted).sum(-1, keepdim=True)
    error = gain * found - wanted
    damage = (error.square() * torch.where(error < 0, _REMOVAL, 1)).sum(-1)
    return -10 * (damage / wanted.square().sum(-1) + 1e-3).log10()


def envelopes(output: Tensor, target: Tensor) -> Tensor:
    """`likeness` in decibels."""
    return -10 * (_NEVER - likeness(output, target)).log10()


def likeness(output: Tensor, target: Tensor) -> Tensor:
    """How alike the bands rise and fall, up to one, after ESTOI (Jensen and Taal, 2016)."""
    power = _power(torch.stack([output, target]))
    hertz = torch.linspace(0, RATE / 2, power.shape[-2], device=power.device)
    band = (3 * (hertz / _LOWEST_BAND).log2()).round()
    levels = ((band == torch.arange(_BANDS, device=power.device)[:, None]).float() @ power).sqrt()
    size = min(_SEGMENT_FRAMES, levels.shape[-1])
    segments = levels.unfold(-1, size, max(size // 4, 1))
    loudness = segments[1].square().mean((-3, -1))
    is_speech = loudness > 1e-3 * loudness.amax(-1, keepdim=True)
    for axis in (-1, -3):
        segments = segments - segments.mean(axis, keepdim=True)
        segments = segments * (segments.square().sum(axis, keepdim=True) + _FLOOR).rsqrt()
    return (segments.prod(0).sum(-3).mean(-1) * is_speech).sum(-1) / is_speech.sum(-1)


MEASURES: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "si_sdr": scale_invariant_signal_distortion_ratio,
    "spectrum": spectrum,
    "envelopes": envelopes,
}


def weighted_score(output: Tensor, target: Tensor, weights: dict[str, float] | None) -> Tensor:
    """The sum of these `MEASURES`, each times its weight. None is SI-SDR alone."""
    chosen = (weights or {"si_sdr": 1.0}).items()
    return torch.stack([weight * MEASURES[name](output, target) for name, weight in chosen]).sum(0)


def at_unit_level(signals: Tensor) -> Tensor:
    peak = signals.detach().abs().amax(-1, keepdim=True).float()
    return signals.float() / torch.where(peak > 0, peak, 1)


def _power(signal: Tensor) -> Tensor:
    """(..., freq, frame), at a mean of one."""
    spec = _STFT(signal[..., None, :])[..., 0, :, :]
    power = spec.real.square() + spec.imag.square()
    return power / (power.mean((-2, -1), keepdim=True) + _FLOOR) + _FLOOR
