"""Decoding with soundfile, which reads any stretch of a file without the rest."""

import os
import re
import sys
from contextlib import ExitStack
from pathlib import Path

import soundfile
import torch
from torch import Tensor

from torchdiva.io.audio.base import AudioError, UnknownFormatError, check_rate
from torchdiva.io.audio.headers import mend_header
from torchdiva.io.audio.mending import MendedFile
from torchdiva.io.audio.mpeg import mend_mp3
from torchdiva.io.audio.riff import is_placeholder

_UNKNOWN_LENGTH = 2**63 - 1
_SIZE_MISMATCH = re.compile(
    r"^\s*(data|SSND|Data Size|RIFF|RIFX|Riff size|riff)\s*: (\d+) \(should be (\d+)\)", re.M
)
# Many writers miscount the outer chunk by the size of a header.
_OUTER_CHUNK_SLACK = 64


class SndFile:
    """A file that libsndfile decodes: WAV in its ordinary forms, FLAC, SPHERE, AIFF, Ogg."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with ExitStack() as opened:
            mend = mend_header(path) or mend_mp3(path)
            source = opened.enter_context(MendedFile(path, mend)) if mend else native_name(path)
            self._file = opened.enter_context(_open(source, path))
            _check(self._file, path)
            self._opened = opened.pop_all()
        self.sample_rate: int = self._file.samplerate
        self.num_channels: int = self._file.channels
        self.num_samples: int = self._file.frames

    def read(self, start: int, stop: int) -> Tensor:
        try:
            self._file.seek(start)
            samples = self._file.read(stop - start, dtype="float32", always_2d=True)
        except soundfile.LibsndfileError as error:
            raise AudioError(f"{self._path} is corrupt or truncated ({_reason(error)})") from error
        if len(samples) < stop - start:
            raise AudioError(f"{self._path} is truncated: it is shorter than its header states")
        return torch.from_numpy(samples).T

    def close(self) -> None:
        self._opened.close()


def native_name(path: Path) -> str | bytes:
    """The name to give soundfile, which cannot encode every name that a folder can hold."""
    absolute = path.absolute()  # libsndfile takes "-" for a standard stream.
    return str(absolute) if sys.platform == "win32" else os.fsencode(absolute)


def _open(source: MendedFile | str | bytes, path: Path) -> soundfile.SoundFile:
    try:
        return soundfile.SoundFile(source)
    except soundfile.LibsndfileError as error:
        raise UnknownFormatError(f"soundfile cannot decode {path} ({_reason(error)})") from error
    except TypeError as error:  # soundfile asks for the rate of a file named *.raw.
        raise UnknownFormatError(f"soundfile cannot decode {path} (it has no header)") from error


def _check(file: soundfile.SoundFile, path: Path) -> None:
    check_rate(file.samplerate, path)
    if file.frames == _UNKNOWN_LENGTH:
        raise UnknownFormatError(f"soundfile cannot decode {path} (it states no length)")
    if _is_truncated(file, path):
        raise AudioError(f"{path} is truncated: it is shorter than its header states")


def _reason(error: soundfile.LibsndfileError) -> str:
    return error.error_string.removeprefix("Error : ").rstrip(".")


def _is_truncated(file: soundfile.SoundFile, path: Path) -> bool:
    """libsndfile opens a cut-off file as a shorter one, and says so only in its log."""
    if file.format == "NIST":
        return _sphere_sample_count(path) > file.frames
    log = file.extra_info
    return "lacks an end-of-stream bit" in log or any(
        _chunk_is_cut(chunk, int(stated), int(found))
        for chunk, stated, found in _SIZE_MISMATCH.findall(log)
    )


def _chunk_is_cut(chunk: str, stated: int, found: int) -> bool:
    slack = _OUTER_CHUNK_SLACK if chunk.lower().startswith("rif") else 0
    return stated > found + slack and not is_placeholder(stated)


def _sphere_sample_count(path: Path) -> int:
    with path.open("rb") as stream:
        field = re.search(rb"sample_count -i (\d+)", stream.read(1024))
    return int(field[1]) if field else 0
