"""Which frames have the evenly spaced harmonics of a voice, as knocks and most machines do not."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdiva.diarization.parameters import VOICING
from torchdiva.diarization.timing import Framing, frames, smooth
from torchdiva.functional.common.algebra import FAINT

# So many periods are tried, which is one for each sample at 16 kHz.
NUM_PERIODS = 192


def find_voiced_frames(snr: Tensor, framing: Framing) -> Tensor:
    """(frame,), from the power over that of the noise, (freq, frame), in the harmonics' band."""
    (lowest, highest), bin_width = VOICING.pitch_hertz, framing.bin_width
    level = snr.clamp_min(1).log().T
    ripple = level - smooth(level, round(highest / bin_width / 2))
    ripple = ripple - smooth(ripple.T, frames(VOICING.steady_seconds)).T
    bins = framing.bins(*VOICING.harmonics_hertz).start + torch.arange(len(snr), device=snr.device)
    periods = torch.linspace(1 / highest, 1 / lowest, NUM_PERIODS, device=snr.device).float()
    combs = torch.cos(bins[:, None] * periods * (2 * torch.pi * bin_width))
    peak, best = (ripple @ combs).max(1)
    correlation = peak / (ripple.square().sum(1) * len(snr) / 2 + FAINT).sqrt()
    # Noise passes for a voice in a frame or two, and seldom in three.
    is_smooth = pad(periods[best].log().diff().abs() < VOICING.max_pitch_step, (1, 1))
    return (smooth(correlation, 1) > VOICING.min_correlation) & is_smooth[1:] & is_smooth[:-1]
