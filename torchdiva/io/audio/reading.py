"""Choosing the decoder for a file."""

import stat
from pathlib import Path

from torchdiva.io.audio.base import AudioError, AudioFile, UnknownFormatError
from torchdiva.io.audio.ffmpeg import FFmpegFile, FFmpegMissingError, ffmpeg_available
from torchdiva.io.audio.sndfile import SndFile

AUDIO_SUFFIXES = frozenset({
    ".aac", ".ac3", ".aif", ".aifc", ".aiff", ".ape", ".au", ".bwf", ".caf", ".eac3", ".flac",
    ".m4a", ".mka", ".mkv", ".mov", ".mp3", ".mp4", ".nist", ".oga", ".ogg", ".opus", ".rf64",
    ".shn", ".sph", ".tta", ".w64", ".wav", ".wave", ".webm", ".wma", ".wv", ".wv1", ".wv2",
})  # fmt: skip


def open_audio(path: Path, *, decoder: str = "auto") -> AudioFile:
    """Open `path` with "soundfile", with "torchaudio", or with the first that can ("auto")."""
    _check_readable(path)
    # FFmpeg copes with more of the tags and damage that MP3 files come with.
    prefers_ffmpeg = decoder == "auto" and path.suffix.lower() == ".mp3" and ffmpeg_available()
    if decoder == "torchaudio" or prefers_ffmpeg:
        return FFmpegFile(path)
    try:
        return SndFile(path)
    except UnknownFormatError as refusal:
        if decoder == "soundfile":
            raise
        return _open_with_ffmpeg_after(refusal, path)


def _open_with_ffmpeg_after(refusal: UnknownFormatError, path: Path) -> AudioFile:
    try:
        return FFmpegFile(path)
    except FFmpegMissingError as missing:
        raise AudioError(f"{refusal}; {missing}") from missing
    except UnknownFormatError as error:
        raise UnknownFormatError(f"{refusal}, and neither can FFmpeg") from error


def _check_readable(path: Path) -> None:
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise AudioError(f"{path} is not a regular file")
        path.open("rb").close()
    except OSError as error:
        raise AudioError(f"cannot read {path}: {error.strerror}") from error
    except ValueError as error:
        raise AudioError(f"cannot read {str(path)!r}: {error}") from error
    if status.st_size == 0:
        raise AudioError(f"{path} is empty")
