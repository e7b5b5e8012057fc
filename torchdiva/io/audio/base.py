"""What every decoder offers, and how it fails."""

from pathlib import Path
from typing import Protocol

from torch import Tensor

# From body sounds to ultrasound. A header that states another rate is damaged.
MIN_RATE, MAX_RATE = 100, 2_000_000


class AudioError(Exception):
    """Audio that cannot be used. The message is one line that names the cause."""


class UnknownFormatError(AudioError):
    """A file that one decoder cannot open, though another might."""


class AudioFile(Protocol):
    """An open file whose length is known exactly."""

    sample_rate: int
    num_channels: int
    num_samples: int

    def read(self, start: int, stop: int) -> Tensor:
        """Samples `start` to `stop` of all channels, as (channel, time)."""

    def close(self) -> None: ...


def check_rate(rate: int, path: Path) -> None:
    if not MIN_RATE <= rate <= MAX_RATE:
        raise AudioError(
            f"{path} states a sample rate of {rate:,} Hz; rates from {MIN_RATE} to "
            f"{MAX_RATE:,} Hz are supported"
        )
