"""The spectrogram of a window of the recording, and which of its frames hold only noise."""

from dataclasses import dataclass, replace
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from torchdiva.diarization.channels import normalize
from torchdiva.nn.stft import STFT

# Frames are two hops long. Longer ones resolve a low voice's harmonics, and blur its onsets.
HOP_SECONDS = 0.024
# A segment, which gets one direction, is a quarter of a second: about a syllable, or half a step.
SEGMENT_FRAMES = 10
# A window is up to a minute. Longer ones know each talker better, and take more memory.
WINDOW_SEGMENTS = 250
# Speech has little above this, in hertz.
HIGHEST_FREQUENCY = 7000
# This share of the frames is taken for noise, by the level of so many around each. More of either
# would need longer pauses than lively talk has.
NOISE_SHARE, NOISE_FRAMES = 0.1, 5
# Far below the noise of any recording whose peak is one.
TINY = 1e-12


@dataclass(frozen=True)
class Framing:
    sample_rate: int
    hop: int

    @staticmethod
    def at(sample_rate: int) -> "Framing":
        return Framing(sample_rate, STFT.near(HOP_SECONDS * sample_rate).hop_length)

    @property
    def bin_width(self) -> float:
        """In hertz."""
        return self.sample_rate / (2 * self.hop)

    def windows(self, num_samples: int) -> list[range]:
        """The segments of each window. All are about equally long, and hold whole segments."""
        segments = num_samples // (SEGMENT_FRAMES * self.hop)
        count = -(-segments // WINDOW_SEGMENTS)
        edges = [segments * index // max(count, 1) for index in range(count + 1)]
        return [range(*pair) for pair in pairwise(edges)]

    def samples(self, window: range) -> tuple[int, int]:
        return window.start * SEGMENT_FRAMES * self.hop, window.stop * SEGMENT_FRAMES * self.hop


@dataclass(frozen=True)
class Spectra:
    """`x` is (freq, frame, channel), `power` is (freq, frame), and `is_noise` is (frame,)."""

    x: Tensor
    power: Tensor
    is_noise: Tensor
    bin_width: float

    def of_channels(self, channels: list[int]) -> "Spectra":
        return self if len(channels) == self.x.shape[2] else replace(self, x=self.x[..., channels])

    def bins(self, low: float, high: float) -> slice:
        """Between two frequencies in hertz."""
        return slice(round(low / self.bin_width), min(round(high / self.bin_width), len(self.x)))


def analyze(waveform: Tensor, framing: Framing) -> Spectra:
    """Frame n is centred on hop n of the (channel, time) `waveform`."""
    hop = framing.hop
    waveform = normalize(waveform)
    waveform = pad(waveform - waveform.mean(1, keepdim=True), (hop // 2, hop - hop // 2))
    window = torch.hann_window(2 * hop, dtype=waveform.dtype, device=waveform.device)
    frames = waveform.unfold(1, 2 * hop, hop) * window
    bins = min(round(HIGHEST_FREQUENCY / framing.bin_width), hop)
    x = torch.fft.rfft(frames)[..., :bins].permute(2, 1, 0).contiguous()
    power = power_of(x).mean(2)
    return Spectra(x, power, _quietest_frames(power), framing.bin_width)


def power_of(x: Tensor) -> Tensor:
    return x.real.square() + x.imag.square()


def smooth(rows: Tensor, length: int) -> Tensor:
    """The moving average along each row, over an odd `length`."""
    return avg_pool1d(rows, length, 1, length // 2, count_include_pad=False)


def _quietest_frames(power: Tensor) -> Tensor:
    """Digital silence is left out, since it says nothing of the noise in the rest."""
    is_silent = power.mean(0) < TINY
    level = (power + TINY).log().mean(0).masked_fill(is_silent, torch.inf)
    level = smooth(level[None], NOISE_FRAMES)[0]
    return level <= level.sort().values[(NOISE_SHARE * (~is_silent).sum()).long()]
