"""Writing WAV and FLAC, piece by piece and atomically."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import soundfile
import torch
from torch import Tensor

from torchdiva.io.audio.atomic import atomic_path
from torchdiva.io.audio.base import AudioError
from torchdiva.io.audio.sndfile import native_name
from torchdiva.io.seal import BLANK, seal

WRITABLE_SUFFIXES = (".wav", ".flac")

_SUBTYPES = {"float32": "FLOAT", "pcm16": "PCM_16", "pcm24": "PCM_24"}
_SOFTWARE = "torchdiva"
_MAX_WAV_BYTES = 2**32 - 2**16
_MAX_FLAC_CHANNELS = 8


class AudioWriter:
    """Appends samples to an open file, and counts those that an integer encoding clips."""

    def __init__(self, file: soundfile.SoundFile) -> None:
        self._file = file
        self.clipped_samples = 0

    def write(self, samples: Tensor) -> None:
        """Append `samples` of shape (channel, time)."""
        if self._file.subtype != "FLOAT":
            self.clipped_samples += int(torch.count_nonzero(samples.abs() > 1))
            samples = samples.clamp(-1, 1)
        self._file.write(samples.T.numpy())


@contextmanager
def audio_writer(
    path: Path, sample_rate: int, shape: tuple[int, int], *, encoding: str = "float32"
) -> Iterator[AudioWriter]:
    """Write a signal of `shape` (channel, time), which appears at `path` once it is whole."""
    container, subtype = _choose_format(path, shape, encoding)
    with atomic_path(path) as partial:
        name = native_name(partial)
        try:
            with soundfile.SoundFile(
                name, "w", sample_rate, shape[0], subtype, format=container
            ) as file:
                file.software = BLANK
                yield AudioWriter(file)
            complete = soundfile.info(name).frames == shape[1]
        except (soundfile.LibsndfileError, AssertionError):  # soundfile asserts on a short write.
            complete = False
        if not complete:
            _raise_write_error(partial)
        seal(partial)


def write_audio(path: Path, samples: Tensor, sample_rate: int) -> None:
    """Write `samples` of shape (channel, time) as float WAV."""
    with audio_writer(path, sample_rate, (samples.shape[0], samples.shape[1])) as writer:
        writer.write(samples)


def is_own_output(path: Path) -> bool:
    """Whether `audio_writer` wrote the file, which tells a leftover from somebody's recording."""
    try:
        with soundfile.SoundFile(native_name(path)) as file:
            return file.software.startswith(_SOFTWARE)
    except soundfile.LibsndfileError:
        return False


def _choose_format(path: Path, shape: tuple[int, int], encoding: str) -> tuple[str, str]:
    num_channels, num_samples = shape
    if path.suffix.lower() != ".flac":
        fits_wav = 4 * num_channels * num_samples <= _MAX_WAV_BYTES
        return "WAV" if fits_wav else "RF64", _SUBTYPES[encoding]
    if num_channels > _MAX_FLAC_CHANNELS:
        raise AudioError(f"FLAC cannot hold {num_channels} channels; write a .wav file")
    return "FLAC", "PCM_16" if encoding == "pcm16" else "PCM_24"


def _raise_write_error(partial: Path) -> None:
    """libsndfile hides why a write failed, so write again and let the system name the cause."""
    with partial.open("ab") as stream:
        stream.write(bytes(2**20))
    raise OSError(errno.EIO, "the audio could not be written in full")
