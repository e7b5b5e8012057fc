"""The units of time: frames, segments of frames, and windows of segments."""

from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor

from torchdiva.functional.common.frames import moving_mean
from torchdiva.functional.common.settings import DRY_HOP_SECONDS
from torchdiva.nn.stft import STFT

# The frames are every second one of the STFT for dry input, 48 ms long and 24 ms apart. Longer ones
# resolve a low voice's harmonics, and blur its onsets.
STRIDE = 2
# A segment, which gets one direction, is a quarter of a second: about a syllable, or half a step.
SEGMENT_FRAMES = 10


def frames(seconds: float) -> int:
    """At the nominal hop, so that the count is the same at every sample rate."""
    return round(seconds / (STRIDE * DRY_HOP_SECONDS))


def segments(seconds: float) -> int:
    return frames(seconds / SEGMENT_FRAMES)


def smooth(series: Tensor, reach: int) -> Tensor:
    """`moving_mean`, where all frames count."""
    return moving_mean(series, series.new_ones(series.shape[-1], dtype=torch.bool), reach)


@dataclass(frozen=True)
class Framing:
    """Those units in samples."""

    sample_rate: int
    stft: STFT
    stride: int = STRIDE

    @staticmethod
    def at(sample_rate: int) -> "Framing":
        return Framing(sample_rate, STFT.near(DRY_HOP_SECONDS * sample_rate))

    @property
    def hop(self) -> int:
        return self.stride * self.stft.hop_length

    @property
    def bin_width(self) -> float:
        """In hertz."""
        return self.sample_rate / self.stft.window_length

    @property
    def margin(self) -> int:
        """So many samples before and after its hop belong to a frame."""
        return (self.stft.window_length - self.hop) // 2

    def spectrogram(self, samples: Tensor) -> Tensor:
        """(..., time), with a margin at each end, to (..., freq, frame)."""
        return self.stft.of_frames(samples.unfold(-1, self.stft.window_length, self.hop))

    def bins(self, low: float, high: float) -> slice:
        """Between two frequencies in hertz, and below half the sample rate."""
        last = self.stft.num_bins - 1
        return slice(round(low / self.bin_width), min(round(high / self.bin_width), last))

    def windows(self, num_samples: int, seconds: float) -> list[range]:
        """The segments of each window. All are about equally long, and hold whole segments."""
        total = num_samples // (SEGMENT_FRAMES * self.hop)
        count = -(-total // segments(seconds))
        edges = [total * index // max(count, 1) for index in range(count + 1)]
        return [range(*pair) for pair in pairwise(edges)]

    def samples(self, window: range) -> tuple[int, int]:
        segment = SEGMENT_FRAMES * STRIDE * self.stft.hop_length
        return window.start * segment, window.stop * segment
