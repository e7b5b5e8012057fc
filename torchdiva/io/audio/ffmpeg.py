"""Decoding with FFmpeg, through torchaudio and torchcodec."""

import functools
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

import torch
from torch import Tensor

from torchdiva.io.audio.base import AudioError, UnknownFormatError, check_rate
from torchdiva.io.audio.headers import mend_header
from torchdiva.io.audio.libraries import load_torchaudio
from torchdiva.io.audio.mending import MendedFile

# `torchaudio.load` holds the whole file in memory, so longer files are decoded packet by packet.
LOAD_WHOLE_SECONDS = 120.0
# These formats state no duration, and FFmpeg's guess from the bit rate can be far out.
_GUESSED_DURATION = frozenset({".aac", ".mp2", ".mp3"})


class FFmpegMissingError(AudioError):
    """torchcodec or the FFmpeg libraries are not installed."""


@functools.cache
def ffmpeg_available() -> bool:
    try:
        from torchcodec import ffmpeg_major_version
    except (ImportError, OSError, RuntimeError):
        return False
    # torchcodec imports without FFmpeg too, for the sake of its image decoders.
    return ffmpeg_major_version is not None


class FFmpegFile:
    """A file that FFmpeg decodes. Reading is fastest from front to back."""

    def __init__(self, path: Path) -> None:
        if not ffmpeg_available():
            raise FFmpegMissingError(
                "decoding with torchaudio needs FFmpeg and `pip install 'torchdiva[ffmpeg]'`"
            )
        _refuse_big_endian_wav(path)
        self._path = path
        self._mend = mend_header(path)
        self.sample_rate, self.num_channels, stated_seconds = self._read_header()
        check_rate(self.sample_rate, path)
        self._rewind()
        if stated_seconds is not None and stated_seconds <= LOAD_WHOLE_SECONDS:
            self._held = self._load()
            self.num_samples: int = self._held.shape[1]
        else:
            self.num_samples = sum(chunk.shape[1] for chunk in self._decode_packets())
        if stated_seconds is not None and path.suffix.lower() not in _GUESSED_DURATION:
            self._check_complete(stated_seconds)

    def read(self, start: int, stop: int) -> Tensor:
        if start < self._held_from:
            self._rewind()
        if stop > self._held_from + self._held.shape[1]:
            self._advance(start, stop)
        return self._held[:, start - self._held_from : stop - self._held_from]

    def close(self) -> None:
        self._rewind()

    def _rewind(self) -> None:
        self._chunks = self._decode_packets()
        self._held, self._held_from = torch.empty(self.num_channels, 0), 0

    def _advance(self, start: int, stop: int) -> None:
        """Decode as far as `stop`, and forget what comes before `start`."""
        kept = [self._held[:, start - self._held_from :]]
        position = self._held_from + self._held.shape[1]
        while position < stop:
            chunk = next(self._chunks, None)
            if chunk is None:
                raise AudioError(f"{self._path} became shorter while it was being read")
            if position + chunk.shape[1] > start:
                kept.append(chunk[:, max(start - position, 0) :])
            position += chunk.shape[1]
        self._held, self._held_from = torch.cat(kept, dim=1), start

    def _check_complete(self, stated_seconds: float) -> None:
        # Codecs pad and trim, and a video may outlast its sound a little.
        seconds = self.num_samples / self.sample_rate
        if seconds < 0.95 * stated_seconds - 0.2:
            raise AudioError(
                f"{self._path} is truncated: it holds {seconds:.1f} of {stated_seconds:.1f} s"
            )

    def _source(self) -> AbstractContextManager[MendedFile | Path]:
        if self._mend:
            return MendedFile(self._path, self._mend)
        return nullcontext(self._path.absolute())

    def _read_header(self) -> tuple[int, int, float | None]:
        from torchcodec.decoders import AudioDecoder

        try:
            with self._source() as source:
                header = AudioDecoder(source).metadata
        except (RuntimeError, TypeError, ValueError) as error:
            raise UnknownFormatError(f"FFmpeg cannot decode {self._path}") from error
        if not header.sample_rate or not header.num_channels:
            raise AudioError(f"{self._path} is corrupt: it states no sample rate or no channels")
        return header.sample_rate, header.num_channels, header.duration_seconds

    def _load(self) -> Tensor:
        torchaudio = load_torchaudio(f"decoding {self._path}")
        try:
            with self._source() as source:
                return torchaudio.load(source)[0]
        except RuntimeError as error:
            raise _corrupt(self._path) from error

    def _decode_packets(self) -> Iterator[Tensor]:
        try:
            with self._source() as source:
                yield from _decode(source)
        except (RuntimeError, ValueError) as error:
            raise _corrupt(self._path) from error


def _refuse_big_endian_wav(path: Path) -> None:
    with path.open("rb") as stream:
        if stream.read(4) == b"RIFX":
            raise AudioError(f"{path} is big-endian WAV, which FFmpeg decodes wrongly")


def _decode(source: MendedFile | Path) -> Iterator[Tensor]:
    from torchcodec.decoders import AudioConverter, AudioPacketDecoder, AudioStream, Demuxer

    demuxer = Demuxer(source, streams="audio")
    stream = demuxer.streams[0]
    assert isinstance(stream, AudioStream)
    decoder, converter = AudioPacketDecoder(stream.codec_parameters), AudioConverter()
    for packet in demuxer:
        yield from (converter.convert(raw).data for raw in decoder.decode(packet))
    yield from (converter.convert(raw).data for raw in decoder.drain())


def _corrupt(path: Path) -> AudioError:
    return AudioError(f"{path} is corrupt or truncated (FFmpeg stopped decoding it)")
