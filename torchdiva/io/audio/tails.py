"""Telling samples from the chunks, tags and padding that may follow them in a file."""

import os
import re
import struct
from itertools import islice
from typing import BinaryIO

from torchdiva.io.audio.base import AudioError

_METADATA = re.compile(
    rb"LIST|[iI][dD]3 |bext|iXML|axml|cue |smpl|inst|acid|cart|fact|levl|PEAK|DISP|_PMX|JUNK|junk"
    rb"|PAD |FLLR|ID3[\x02-\x04]\0|APETAGEX|TAG"
)
_TEXT = re.compile(rb"[\t\n\r -~]*")
_MAX_CHUNKS = 1000
# Fewer bytes after the stated end are litter. They would hold some milliseconds at most.
_MIN_AUDIO_BYTES = 256
# How far from the end of the file metadata is looked for, where no size leads to it.
_SEARCH_BYTES = 4 << 20
_ID3V1_BYTES = 128


def id3_size(head: bytes) -> int:
    """The bytes of the ID3v2 tag that begins with these ten, or zero if none does."""
    if not re.match(rb"ID3[\x02-\x04]\0", head):
        return 0
    return 10 + sum(byte << 7 * i for i, byte in enumerate(reversed(head[6:10])))


class Tail:
    """The end of a file, whose chunk sizes have the byte order `order` of `struct`."""

    def __init__(self, stream: BinaryIO, order: str) -> None:
        self._stream, self._order = stream, order
        self.end = stream.seek(0, os.SEEK_END)

    def is_boundary(self, position: int) -> bool:
        """Whether the samples stop here. A known name will do, even if its chunk is damaged."""
        head = self._read(position, 12)
        if head[:4] in (b"RIFF", b"RIFX", b"RF64") and head[8:] == b"WAVE":
            raise AudioError(
                f"{self._stream.name} is several WAV files end to end, and its header covers only "
                f"the first; join them with an audio tool"
            )
        is_known = _METADATA.match(head) and not head.startswith(b"TAG")
        return bool(is_known) or self._is_chunks(position)

    def find_metadata(self, earliest: int) -> int:
        """Where the chunks that close the file begin, or else its end."""
        start = max(earliest, self.end - _SEARCH_BYTES)
        names = _METADATA.finditer(self._read(start, _SEARCH_BYTES))
        positions = (start + name.start() for name in islice(names, _MAX_CHUNKS))
        return next(filter(self._is_chunks, positions), self.end)

    def is_audio(self, start: int, stop: int) -> bool:
        return stop - start >= _MIN_AUDIO_BYTES and not self._is_filler(start, stop)

    def _is_filler(self, start: int, stop: int) -> bool:
        """Whether there is only padding or text. The end is the likeliest to show otherwise."""
        for position in range(start, stop, _SEARCH_BYTES)[::-1]:
            block = self._read(position, min(_SEARCH_BYTES, stop - position))
            if block != block[:1] * len(block) and not _TEXT.fullmatch(block):
                return False
        return True

    def _is_chunks(self, start: int) -> bool:
        """Whether chunks and tags lead from here to the end, which samples hardly do by chance."""
        position = start
        for _ in range(_MAX_CHUNKS):
            following = self._skip_chunk(position)
            if following is None:
                break
            position = following
        is_near_end = position > max(start, self.end - _SEARCH_BYTES)
        return position == self.end or (is_near_end and self._is_filler(position, self.end))

    def _skip_chunk(self, position: int) -> int | None:
        head = self._read(position, 10)
        if len(head) < 8 or not _TEXT.fullmatch(head[:3]):
            return None
        if head[:8] == b"APETAGEX" or (head[:3] == b"TAG" and self.end - position == _ID3V1_BYTES):
            return self.end
        size = id3_size(head)
        if _TEXT.fullmatch(head[:4]):
            size = 8 + struct.unpack_from(f"{self._order}I", head, 4)[0]
        if not size or position + size > self.end:
            return None
        # Not every writer pads a chunk to an even size.
        return position + size + (size % 2 and self._read(position + size, 1) == b"\0")

    def _read(self, position: int, count: int) -> bytes:
        self._stream.seek(position)
        return self._stream.read(count)
