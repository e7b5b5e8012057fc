"""Decoding with FFmpeg, through torchaudio and torchcodec."""

import functools
import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torchdiva.io.audio.base import AudioError, UnknownFormatError, check_rate
from torchdiva.io.audio.headers import mend_header
from torchdiva.io.audio.libraries import load_torchaudio
from torchdiva.io.audio.mending import MendedFile
from torchdiva.io.audio.video import is_whole_matroska, on_timeline

# `torchaudio.load` holds the whole file in memory, so longer files are decoded packet by packet.
LOAD_WHOLE_SECONDS = 120.0
# These formats state no duration, and FFmpeg's guess from the bit rate can be far out.
_GUESSED_DURATION = frozenset({".aac", ".mp2", ".mp3"})
# FFmpeg gives a still picture no frame rate, or that of its clock.
_MAX_FRAME_RATE = 90_000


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


class _Header(NamedTuple):
    """Times are in seconds. Without `is_own_duration`, the duration is that of all streams."""

    sample_rate: int
    num_channels: int
    duration: float | None
    is_own_duration: bool
    picture_start: float | None


class FFmpegFile:
    """A file that FFmpeg decodes. Reading is fastest from front to back.

    The samples of a video count from the start of the video.
    """

    def __init__(self, path: Path) -> None:
        if not ffmpeg_available():
            raise FFmpegMissingError(
                "decoding with torchaudio needs FFmpeg and `pip install 'torchdiva[ffmpeg]'`"
            )
        _refuse_big_endian_wav(path)
        self._path = path
        self._mend = mend_header(path)
        self._header = header = self._read_header()
        self.sample_rate, self.num_channels = header.sample_rate, header.num_channels
        check_rate(self.sample_rate, path)
        self._rewind()
        is_short = header.duration is not None and header.duration <= LOAD_WHOLE_SECONDS
        if is_short and header.picture_start is None:
            self._held = self._load()
            self.num_samples: int = self._held.shape[1]
        else:
            self.num_samples = sum(chunk.shape[1] for chunk in self._decode_packets())
        if header.duration is not None and path.suffix.lower() not in _GUESSED_DURATION:
            self._check_complete(header.duration)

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
        is_video, is_whole = self._header.picture_start is not None, is_whole_matroska(self._path)
        if is_video and is_whole:
            return
        seconds = self.num_samples / self.sample_rate
        least = 0.95 * stated_seconds - 0.2  # Codecs pad and trim.
        # The silence before a video's sound makes up for nothing that is missing at its end.
        if is_video or (seconds < least and not self._header.is_own_duration):
            seconds = self._reach(seconds)
        if seconds < least or (is_video and is_whole is False):
            raise AudioError(
                f"{self._path} is truncated: it holds {seconds:.1f} of {stated_seconds:.1f} s"
            )

    def _reach(self, decoded_seconds: float) -> float:
        """How much of the stated duration is there."""
        with self._decoding() as source:
            if self._header.is_own_duration:
                start, end = _span(source, "audio")
                return end - start
            start, end = _span(source, "all")
        return start + decoded_seconds if self._header.picture_start is None else end

    def _source(self) -> AbstractContextManager[MendedFile | Path]:
        if self._mend:
            return MendedFile(self._path, self._mend)
        return nullcontext(self._path.absolute())

    def _read_header(self) -> _Header:
        from torchcodec.decoders import AudioDecoder

        try:
            with self._source() as source:
                header = AudioDecoder(source).metadata
            with self._source() as source:
                picture_start = _picture_start(source)
        except (RuntimeError, TypeError, ValueError) as error:
            raise UnknownFormatError(f"FFmpeg cannot decode {self._path}") from error
        if not header.sample_rate or not header.num_channels:
            raise AudioError(f"{self._path} is corrupt: it states no sample rate or no channels")
        return _Header(
            header.sample_rate,
            header.num_channels,
            header.duration_seconds,
            header.duration_seconds_from_header is not None,
            picture_start,
        )

    def _load(self) -> Tensor:
        torchaudio = load_torchaudio(f"decoding {self._path}")
        with self._decoding() as source:
            return torchaudio.load(source)[0]

    def _decode_packets(self) -> Iterator[Tensor]:
        with self._decoding() as source:
            if (start := self._header.picture_start) is None:
                yield from (samples for _, samples in _decode(source))
            else:
                yield from on_timeline(_decode(source), start, self.sample_rate)

    @contextmanager
    def _decoding(self) -> Iterator[MendedFile | Path]:
        try:
            with self._source() as source:
                yield source
        except (RuntimeError, ValueError) as error:
            raise AudioError(
                f"{self._path} is corrupt or truncated (FFmpeg stopped decoding it)"
            ) from error


def _refuse_big_endian_wav(path: Path) -> None:
    with path.open("rb") as stream:
        if stream.read(4) == b"RIFX":
            raise AudioError(f"{path} is big-endian WAV, which FFmpeg decodes wrongly")


def _picture_start(source: MendedFile | Path) -> float | None:
    """None unless it is a video. The cover of an album is a stream too, and does not count."""
    from torchcodec.decoders import Demuxer, VideoStream

    streams = Demuxer(source, streams="all").streams
    pictures = (stream.metadata for stream in streams if isinstance(stream, VideoStream))
    starts = (
        picture.begin_stream_seconds_from_header or 0.0
        for picture in pictures
        if 0 < (picture.average_fps_from_header or 0) < _MAX_FRAME_RATE
    )
    return min(starts, default=None)


def _span(source: MendedFile | Path, streams: str) -> tuple[float, float]:
    """The seconds at which the packets of these streams start and end."""
    from torchcodec.decoders import AudioStream, Demuxer, VideoStream

    demuxer, start, end = Demuxer(source, streams=streams), math.inf, 0.0
    known = (s for s in demuxer.streams if isinstance(s, AudioStream | VideoStream))
    ticks = {stream.index: float(stream.metadata.time_base or 0) for stream in known}
    for packet in demuxer:
        if packet.pts is not None:
            tick = ticks[packet.stream_index]
            start = min(start, packet.pts * tick)
            end = max(end, (packet.pts + packet.duration) * tick)
    return min(start, end), end


def _decode(source: MendedFile | Path) -> Iterator[tuple[float, Tensor]]:
    """Each chunk of samples, after the second at which it is played."""
    from torchcodec.decoders import AudioConverter, AudioPacketDecoder, AudioStream, Demuxer

    demuxer = Demuxer(source, streams="audio")
    stream = demuxer.streams[0]
    assert isinstance(stream, AudioStream)
    decoder, converter = AudioPacketDecoder(stream.codec_parameters), AudioConverter()
    for packet in demuxer:
        yield from ((r.pts_seconds, converter.convert(r).data) for r in decoder.decode(packet))
    yield from ((raw.pts_seconds, converter.convert(raw).data) for raw in decoder.drain())
