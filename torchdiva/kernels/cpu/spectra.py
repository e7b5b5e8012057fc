"""The STFT's composites on the CPU, in pieces that stay in its cache."""

from typing import Any

import torch
from torch import Tensor

from torchdiva.kernels.cpu import memory

# The frames that are transformed at a time: with their spectra, they fill the nearer caches.
CHUNK_BYTES = 3 << 20


def analyze(waveform: Tensor, stft: Any) -> Tensor:
    """A few channels at a time, through framing, transform and transposition."""
    frames, window = stft.num_frames(waveform.shape[-1]), stft._window(waveform)
    spec = memory.empty((*waveform.shape[:-1], stft.num_bins, frames), waveform.dtype.to_complex())
    channels, results = waveform.flatten(0, -2), spec.flatten(0, -3)
    count = max(CHUNK_BYTES // (frames * window.nbytes), 1)
    for first in range(0, len(channels), count):
        some = slice(first, first + count)
        results[some].mT.copy_(torch.fft.rfft(_windowed(stft._frames(channels[some]), window)))
    return spec


def synthesize(spec: Tensor, windows: Tensor, num_samples: int, stft: Any) -> Tensor:
    """One item at a time."""
    if spec.ndim == 2 or not len(spec):
        return stft._add_up(spec, windows, num_samples)
    items = zip(spec, windows.expand(len(spec), *windows.shape[1:]), strict=True)
    return torch.stack([stft._add_up(*item, num_samples) for item in items])


def _windowed(frames: Tensor, window: Tensor) -> Tensor:
    """In reused memory. Freed beside their transform, both would go back to the system."""
    return torch.mul(frames, window, out=memory.empty(frames.shape, frames.dtype))
