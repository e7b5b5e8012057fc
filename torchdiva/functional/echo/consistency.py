"""The frames of a real signal agree where they overlap, and predicted frames do not.

A filter within each bin misses what leaks between bins. Most of that error is such disagreement,
which an inverse STFT would remove, but only after the layer had taken it for a sound.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdiva.functional.common.frames import OVERLAP


def nearest_consistent(spec: Tensor) -> Tensor:
    """The STFT of the signal that fits these frames best, where no others lie beyond them."""
    frames = torch.fft.irfft(spec.mT)
    window = torch.hann_window(frames.shape[-1], dtype=frames.dtype, device=frames.device)
    coverage = _overlap_add(window.square().expand(spec.shape[-1], -1))
    signal = _overlap_add(frames * window) / coverage.where(coverage > 0, 1)
    return torch.fft.rfft(signal.unfold(-1, len(window), len(window) // OVERLAP) * window).mT


def _overlap_add(frames: Tensor) -> Tensor:
    hops = frames.unflatten(-1, (OVERLAP, -1)).unbind(-2)
    shifted = [pad(hop, (0, 0, i, OVERLAP - 1 - i)) for i, hop in enumerate(hops)]
    return sum(shifted[1:], shifted[0]).flatten(-2)
