"""A short-time Fourier transform that respects lengths and never waits for the device."""

import math
from typing import TypeVar

import torch
from torch import Tensor, nn

from torchdiva._utils import checks, precision
from torchdiva.functional.common.checkpointing import checkpointed
from torchdiva.functional.common.frames import OVERLAP
from torchdiva.kernels import ops

__all__ = ["STFT"]

# A frame reaches so many hops to either side of its centre.
REACH = OVERLAP // 2
Count = TypeVar("Count", int, Tensor)


class STFT(nn.Module):
    """Centred Hann windows that overlap by three quarters, with zeros beyond the signal.

    The frames are those of `torch.stft(..., pad_mode="constant")`. Unlike `torch.istft`, the
    inverse does not synchronise with the host, and treats each item as if it were alone.

    Args:
        hop_length: Samples from one frame to the next. A window is four hops long.
    """

    def __init__(self, hop_length: int) -> None:
        super().__init__()
        self.hop_length = checks.integer("hop_length", hop_length, 1)
        self.window_length = OVERLAP * self.hop_length

    @classmethod
    def near(cls, hop_length: float) -> "STFT":
        """With the nearest hop of 2ⁿ, 3·2ⁿ or 5·2ⁿ samples, for which the FFT is quick."""
        shifts = range(int(hop_length).bit_length() + 1)
        sizes = (odd << shift for odd in (1, 3, 5) for shift in shifts)
        return cls(min(sizes, key=lambda size: abs(size - hop_length)))

    def forward(self, waveform: Tensor, lengths: Tensor | None = None) -> Tensor:
        """(..., channel, time) to (..., channel, freq, frame). `lengths` counts samples."""
        checks.signal("waveform", waveform, ("channel", "time"))
        if waveform.is_complex():
            raise TypeError(f"Expected a real waveform, found {waveform.dtype}.")
        waveform = waveform.to(precision.real_dtype(waveform))
        if lengths is not None:
            waveform = torch.where(_is_valid(waveform, lengths), waveform, 0)
        return analyze(waveform, self)

    def inverse(self, spec: Tensor, num_samples: int, lengths: Tensor | None = None) -> Tensor:
        """(..., freq, frame) to (..., num_samples), zero past `lengths`.

        `lengths` counts samples, and has the shape of the first batch axes of `spec`.
        """
        expected = (self.num_bins, self.num_frames(num_samples))
        if spec.shape[-2:] != expected:
            raise ValueError(
                f"Expected spec of shape (..., {expected[0]}, {expected[1]}) for {num_samples} "
                f"samples, found {tuple(spec.shape)}."
            )
        window = self._window(spec.real)
        batch = () if lengths is None else torch.as_tensor(lengths).shape
        lengths = checks.lengths(lengths, batch, num_samples, "samples", spec.device)
        lengths = lengths.reshape(*batch, *[1] * (spec.ndim - 1 - len(batch)))
        used = torch.arange(spec.shape[-1], device=spec.device) < self.num_frames(lengths)
        windows = used[..., None] * window
        valid = torch.arange(num_samples, device=spec.device) < lengths
        coverage = torch.where(valid, self._overlap_add(windows * window, num_samples), math.inf)
        return synthesize(spec, windows, num_samples, self) / coverage

    def flag_frames(self, flags: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Booleans from (..., row, time) to (..., row, frame): whether any in a hop is true."""
        if lengths is not None:
            flags = flags & _is_valid(flags, lengths)
        samples, frames = flags.shape[-1], self.num_frames(flags.shape[-1])
        padded = nn.functional.pad(flags, (0, frames * self.hop_length - samples))
        return padded.unflatten(-1, (frames, self.hop_length)).any(-1)

    @property
    def num_bins(self) -> int:
        return self.window_length // 2 + 1

    def num_frames(self, num_samples: Count) -> Count:
        """The frames of a signal, for an integer or for a tensor of lengths."""
        return num_samples // self.hop_length + 1

    def extra_repr(self) -> str:
        return f"hop_length={self.hop_length}"

    def of_frames(self, frames: Tensor) -> Tensor:
        """From (..., frame, window_length) samples to (..., freq, frame)."""
        if not frames.numel():
            return frames[..., : self.num_bins].mT.to(frames.dtype.to_complex())
        # Autograd would keep the windowed frames, four times the signal, only for their shape.
        transform = checkpointed(self._rfft, frames) if frames.requires_grad else self._rfft
        return transform(frames).mT

    def _add_up(self, spec: Tensor, windows: Tensor, num_samples: int) -> Tensor:
        if not spec.numel():  # The FFT libraries refuse an empty batch.
            return spec.real.new_zeros(*spec.shape[:-2], num_samples)
        frames = torch.fft.irfft(spec.mT, self.window_length)
        return self._overlap_add(frames * windows, num_samples)

    def _rfft(self, frames: Tensor) -> Tensor:
        return torch.fft.rfft(frames * self._window(frames))

    def _frames(self, waveform: Tensor) -> Tensor:
        padded = nn.functional.pad(waveform, (self.window_length // 2,) * 2)
        return padded.unfold(-1, self.window_length, self.hop_length)

    def _window(self, like: Tensor) -> Tensor:
        # Made on each call, since a buffer would be rounded by `.half()`.
        return torch.hann_window(self.window_length, dtype=like.dtype, device=like.device)

    def _overlap_add(self, frames: Tensor, num_samples: int) -> Tensor:
        hops = frames.unflatten(-1, (OVERLAP, self.hop_length))
        total = hops.new_zeros(*hops.shape[:-3], hops.shape[-3] + OVERLAP - 1, self.hop_length)
        for i in range(OVERLAP):
            total.narrow(-2, i, hops.shape[-3]).add_(hops.select(-2, i))
        return total.flatten(-2).narrow(-1, self.window_length // 2, num_samples)


@ops.composite
def analyze(waveform: Tensor, stft: STFT) -> Tensor:
    return stft.of_frames(stft._frames(waveform)).contiguous()


@ops.composite
def synthesize(spec: Tensor, windows: Tensor, num_samples: int, stft: STFT) -> Tensor:
    """The sum of the frames' signals, each under its own window."""
    return stft._add_up(spec, windows, num_samples)


def _is_valid(waveform: Tensor, lengths: Tensor) -> Tensor:
    samples = waveform.shape[-1]
    lengths = checks.lengths(lengths, waveform.shape[:-2], samples, "samples", waveform.device)
    return torch.arange(samples, device=waveform.device) < lengths[..., None, None]
