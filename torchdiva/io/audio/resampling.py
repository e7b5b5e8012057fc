"""Another sample rate for a signal that is read in stretches."""

import functools
import math
from collections.abc import Callable

from torch import Tensor, nn

from torchdiva.io.audio.base import AudioError
from torchdiva.io.audio.libraries import load_torchaudio

_ZERO_CROSSINGS = 32
_ROLLOFF = 0.93
_KAISER_BETA = 10.0
_MAX_KERNEL_SIZE = 2**24


class Resampler:
    """Resamples any stretch of a signal to the values it has when the whole is resampled."""

    def __init__(self, old_rate: int, new_rate: int, num_samples: int) -> None:
        # The two grids meet once a period, so stretches are cut there.
        divisor = math.gcd(old_rate, new_rate)
        self._old_period, self._new_period = old_rate // divisor, new_rate // divisor
        if self._old_period * self._new_period > _MAX_KERNEL_SIZE:
            raise AudioError(
                f"cannot resample {old_rate} Hz to {new_rate} Hz: their ratio is too irregular"
            )
        reach = _ZERO_CROSSINGS / _ROLLOFF / min(self._old_period, self._new_period)
        self._margin = math.ceil(reach) + 1
        self._old_length = num_samples
        self.num_samples = -(-num_samples * new_rate // old_rate)

    def read(self, read_original: Callable[[int, int], Tensor], start: int, stop: int) -> Tensor:
        """Samples `start` to `stop` at the new rate."""
        first = max(start // self._new_period - self._margin, 0)
        last = stop // self._new_period + 1 + self._margin
        original = read_original(
            first * self._old_period, min(last * self._old_period, self._old_length)
        )
        if last * self._old_period > self._old_length:
            # torchaudio rounds the new length in single precision, and can come up one short.
            original = nn.functional.pad(original, (0, self._old_period))
        resampled = _transform(self._old_period, self._new_period)(original)
        offset = first * self._new_period
        return resampled[:, start - offset : stop - offset]


@functools.lru_cache(maxsize=8)
def _transform(old_period: int, new_period: int) -> nn.Module:
    return load_torchaudio("resampling").transforms.Resample(
        old_period,
        new_period,
        resampling_method="sinc_interp_kaiser",
        lowpass_filter_width=_ZERO_CROSSINGS,
        rolloff=_ROLLOFF,
        beta=_KAISER_BETA,
    )
