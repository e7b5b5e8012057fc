"""An index for an MP3 file that has none, since libsndfile would guess a length and stop there."""

import mmap
import re
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from torchdiva.io.audio.mending import Mend
from torchdiva.io.audio.tails import id3_size

# Layer III in MPEG 2.5, 2 or 1, then a byte with the bit rate and the sample rate.
_HEADER = re.compile(rb"\xff[\xe2\xe3\xf2\xf3\xfa\xfb][\x10-\xeb].", re.DOTALL)
_KILOBITS_MPEG_1 = (0, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320)
_KILOBITS_MPEG_2 = (0, 8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160)
_RATES_MPEG_1 = (44100, 48000, 32000)
_INDEX = re.compile(rb"Xing|Info")


class _Frame(NamedTuple):
    start: int
    stop: int


def mend_mp3(path: Path) -> Mend | None:
    """None unless the file is MP3 and states no length."""
    if not _is_mp3(path):
        return None
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        frames = _frames(content)
        first = next(frames, None)
        if first is None or _INDEX.search(content[first.start : first.start + 42]):
            return None
        count, stop = 1, first.stop
        for frame in frames:
            count, stop = count + 1, frame.stop
        header = content[first.start : first.start + 4]
    return Mend(_index_frame(header, count), first.start, stop - first.start)


def _is_mp3(path: Path) -> bool:
    with path.open("rb") as file:
        file.seek(id3_size(file.read(10)))
        return bool(_HEADER.match(file.read(4)))


def _frames(content: mmap.mmap) -> Iterator[_Frame]:
    """After a tag or damage, a header counts only if another follows its frame."""
    position, is_in_step = 0, False
    while True:
        if tag := id3_size(content[position : position + 10]):
            position += tag
            continue
        if not (header := _HEADER.search(content, position)):
            return
        start, stop = header.start(), header.start() + _frame_size(header[0])
        is_in_step = (is_in_step and start == position) or bool(_HEADER.match(content, stop))
        if is_in_step and start < stop <= len(content):
            yield _Frame(start, stop)
            position = stop
        else:
            position, is_in_step = start + 1, False


def _frame_size(header: bytes) -> int:
    """Zero if the header is none."""
    version, bit_rate, rate = header[1] >> 3 & 3, header[2] >> 4, header[2] >> 2 & 3
    if rate == 3:
        return 0
    kilobits = (_KILOBITS_MPEG_1 if version == 3 else _KILOBITS_MPEG_2)[bit_rate]
    # MPEG 2 halves both the sample rate and the samples of a frame; 2.5 halves the rate again.
    size = (288_000 if version == 0 else 144_000) * kilobits // _RATES_MPEG_1[rate]
    return size + (header[2] >> 1 & 1)


def _index_frame(like: bytes, count: int) -> bytes:
    """A Xing frame: no checksum, a bit rate that leaves room, and the count after the side data."""
    header = bytes([0xFF, like[1] | 1, 0x90 | like[2] & 0x0C, like[3]])
    is_mpeg_1, is_mono = like[1] >> 3 & 3 == 3, like[3] >> 6 == 3
    side_bytes = (17 if is_mono else 32) if is_mpeg_1 else (9 if is_mono else 17)
    frame = header + bytes(side_bytes) + b"Xing" + struct.pack(">2I", 1, count)
    return frame.ljust(_frame_size(header), b"\0")
