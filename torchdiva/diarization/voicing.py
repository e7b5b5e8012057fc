"""Which frames have the evenly spaced harmonics of a voice, as knocks and most machines do not."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdiva.diarization.spectra import TINY, smooth

# In hertz: the range of pitch, and the band in which even a low voice's harmonics are clear.
PITCH, HARMONICS = (70, 400), (100, 1000)
# How well the spectrum's ripple has to correlate with a cosine. Lower values let noise in.
MIN_CORRELATION = 0.45
# A voice's pitch changes by less than this share in a frame. The peaks of noise jump about.
MAX_PITCH_STEP = 0.08
# Ripple that lasts for so many frames is a machine's tone or a resonance, and is taken out.
STEADY_FRAMES = 31
# So many periods are tried, which is one for each sample at 16 kHz.
NUM_PERIODS = 192


def find_voiced_frames(snr: Tensor, bin_width: float) -> Tensor:
    """(frame,), from the power over that of the noise, (freq, frame), in the `HARMONICS`."""
    level = snr.clamp_min(1).log().T
    ripple = level - smooth(level, 2 * round(PITCH[1] / bin_width / 2) + 1)
    ripple = ripple - smooth(ripple.T, STEADY_FRAMES).T
    bins = round(HARMONICS[0] / bin_width) + torch.arange(len(snr), device=snr.device)
    periods = torch.linspace(1 / PITCH[1], 1 / PITCH[0], NUM_PERIODS, device=snr.device).float()
    combs = torch.cos(bins[:, None] * periods * (2 * torch.pi * bin_width))
    peak, best = (ripple @ combs).max(1)
    correlation = peak / (ripple.square().sum(1) * len(snr) / 2 + TINY).sqrt()
    # Noise passes for a voice in a frame or two, and seldom in three.
    is_smooth = pad(periods[best].log().diff().abs() < MAX_PITCH_STEP, (1, 1))
    return (smooth(correlation[None], 3)[0] > MIN_CORRELATION) & is_smooth[1:] & is_smooth[:-1]
