"""What the front ends take to lie beyond the ends of a recording.

After the STFT's zeros, an offset or a hum would begin with a click, which is the sparsest source of
all. So a recording is mirrored at an end where any of its channels is that smooth.
"""

import math

import torch
from torch import Tensor

from torchdiva.functional.preprocessing.parameters import MIRRORING
from torchdiva.kernels import ops
from torchdiva.kernels.numerics import scatter_add_
from torchdiva.nn.stft import REACH, STFT


def with_mirrored_ends(
    spec: Tensor, waveform: Tensor, lengths: Tensor | None, stft: STFT, sample_rate: int
) -> Tensor:
    """Add to `spec`, in place, what the mirror images add to the frames at both ends."""
    if waveform.shape[-1] == 0:
        return spec
    if lengths is None:
        lengths = torch.full(waveform.shape[:-2], waveform.shape[-1], device=waveform.device)
    hop, lengths = stft.hop_length, lengths[..., None, None]
    frames = torch.arange(REACH, device=spec.device)
    frames = torch.cat([frames + 0 * lengths, frames + (lengths // hop - 1).clamp_min(0)], -1)
    places = frames.mT * hop + torch.arange(-REACH * hop, REACH * hop, device=spec.device)
    is_beyond = ((places < 0) | (places >= lengths)) & (lengths >= stft.window_length)
    origins = torch.where(places < 0, -1 - places, 2 * lengths - 1 - places) * is_beyond
    origins = origins.flatten(-2)[..., None, :].expand(*waveform.shape[:-1], -1)
    images = waveform.gather(-1, origins).unflatten(-1, places.shape[-2:]).to(spec.real.dtype)

    is_beyond = is_beyond[..., None, :, :]
    images = torch.where(is_beyond, images, 0)
    steps = images.detach().diff() * (is_beyond[..., 1:] & is_beyond[..., :-1])
    is_smooth = _is_smooth(images.detach(), steps, sample_rate)
    if ops.is_surely_none(is_smooth):
        return spec
    added = stft.of_frames(torch.where(is_smooth, images, 0))
    index = frames.clamp_max(spec.shape[-1] - 1)[..., None, :].expand_as(added)
    return scatter_add_(spec, -1, index, added)


def _is_smooth(images: Tensor, steps: Tensor, sample_rate: int) -> Tensor:
    """For each of the frames, as the two at its end decide together."""
    peak = images.abs().amax((-2, -1), keepdim=True)
    size, change = (
        (x / peak.where(peak > 0, 1)).square().unflatten(-2, (2, REACH)).sum((-2, -1))
        for x in (images, steps)
    )
    limit = 2 * math.pi * min(MIRRORING.smooth_hertz / sample_rate, MIRRORING.smooth_share)
    return (change < limit**2 * size).any(-2, keepdim=True).repeat_interleave(REACH, -1)[..., None]
