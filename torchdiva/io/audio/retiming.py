"""A file as it would be had its recorder run on another one's clock."""

import functools
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from torchdiva.io.audio.base import AudioFile
from torchdiva.io.audio.resampling import Resampler

# A windowed sinc of so many samples to each side, whose taps are polynomials in the fraction.
_REACH, _KAISER_BETA, _DEGREE = 32, 8.0, 5
_BLOCK_SAMPLES = 2**14


@dataclass(frozen=True)
class Clock:
    """A device that started `offset` seconds after another, and runs fast by the share `drift`."""

    offset: float = 0.0
    drift: float = 0.0

    def inverse(self) -> "Clock":
        """The other device's clock, on the time of this one."""
        return Clock(0.0 - self.offset * (1 + self.drift), 1 / (1 + self.drift) - 1)

    def then(self, third: "Clock") -> "Clock":
        """A clock that is known on this one's time, on the time of the other device."""
        drift = (1 + self.drift) * (1 + third.drift) - 1
        return Clock(self.offset + third.offset / (1 + self.drift), drift)


class RetimedFile:
    """It is silent until its device starts. Without drift, it is only moved by whole samples."""

    def __init__(self, file: AudioFile, clock: Clock, sample_rate: int) -> None:
        self._file, self._read, self._length = file, file.read, file.num_samples
        if file.sample_rate != sample_rate:
            resampler = Resampler(file.sample_rate, sample_rate, file.num_samples)
            self._read = functools.partial(resampler.read, file.read)
            self._length = resampler.num_samples
        self._start, self._speed = round(clock.offset * sample_rate), 1 + clock.drift
        self.sample_rate, self.num_channels = sample_rate, file.num_channels
        self.num_samples = max(self._start + round(self._length / self._speed), 0)

    def read(self, start: int, stop: int) -> Tensor:
        start, stop = start - self._start, stop - self._start
        if self._speed == 1 or start == stop:
            return self._padded(start, stop)
        positions = torch.arange(start, stop, dtype=torch.float64) * self._speed
        first = math.floor(positions[0]) - _REACH + 1
        samples = self._padded(first, math.floor(positions[-1]) + _REACH + 1)
        blocks = (positions - first).split(_BLOCK_SAMPLES)
        return torch.cat([_interpolate(samples, block) for block in blocks], dim=1)

    def close(self) -> None:
        self._file.close()

    def _padded(self, start: int, stop: int) -> Tensor:
        samples = torch.zeros(self.num_channels, stop - start, dtype=torch.float32)
        if (first := max(start, 0)) < (last := min(stop, self._length)):
            samples[:, first - start : last - start] = self._read(first, last)
        return samples


def _interpolate(samples: Tensor, positions: Tensor) -> Tensor:
    """The band-limited (channel, time) signal between its samples, by Farrow's structure."""
    whole = positions.long()
    first, fractions = int(whole[0]), (positions - whole).float()
    stretch = samples[:, None, first - _REACH + 1 : int(whole[-1]) + _REACH + 1]
    highest, *others = nn.functional.conv1d(stretch, _filters()).unbind(1)
    index = (whole - first).expand(len(samples), -1)
    result = highest.gather(1, index)
    for coefficients in others:
        result = coefficients.gather(1, index).addcmul(result, fractions)
    return result


@functools.cache
def _filters() -> Tensor:
    """(power, 1, tap), from the highest power of the fraction down."""
    fractions = np.linspace(0, 1, 65)
    distances = np.arange(1 - _REACH, _REACH + 1) - fractions[:, None]
    window = np.i0(_KAISER_BETA * np.sqrt(1 - (distances / _REACH) ** 2)) / np.i0(_KAISER_BETA)
    taps = np.polyfit(fractions, np.sinc(distances) * window, _DEGREE)
    return torch.from_numpy(taps).float()[:, None]
