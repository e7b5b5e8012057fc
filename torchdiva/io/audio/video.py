"""The sound of a video, which may start after the picture, pause, and end before it."""

import math
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

from torch import Tensor

# Timestamps are rounded, and jitter where a browser wrote them. A longer gap is a pause.
_MAX_JITTER_SECONDS = 0.1
# Timestamps that leap further are damaged, or those of joined files.
_MAX_GAP_SECONDS = 6 * 3600
_MATROSKA, _SEGMENT = b"\x1a\x45\xdf\xa3", b"\x18\x53\x80\x67"
_PROBE_BYTES = 4096


def on_timeline(
    chunks: Iterable[tuple[float, Tensor]], picture_start: float, rate: int
) -> Iterator[Tensor]:
    """The samples of each timed chunk, after silence where the video has no sound.

    As in a player, time counts from the picture or the sound, whichever starts first.
    """
    origin, position = picture_start, 0
    for seconds, samples in chunks:
        gap = 0 if math.isnan(seconds) else round((seconds - origin) * rate) - position
        if (gap < 0 and not position) or gap > _MAX_GAP_SECONDS * rate:
            origin = seconds - position / rate
        elif not position or gap > _MAX_JITTER_SECONDS * rate:
            for done in range(0, gap, rate):
                yield samples.new_zeros(len(samples), min(rate, gap - done))
            position += gap
        yield samples
        position += samples.shape[1]


def is_whole_matroska(path: Path) -> bool | None:
    """Whether an MKV or WebM file has all the bytes that it states, or None if that is unclear."""
    with path.open("rb") as stream:
        head = stream.read(_PROBE_BYTES)
        before, _, after = head.partition(_SEGMENT)
        if not head.startswith(_MATROSKA) or not after:
            return None
        # The leading zeros of a size tell its width. All ones stand for an unknown size.
        width = 9 - after[0].bit_length()
        unknown = 2 ** (7 * width) - 1
        size = int.from_bytes(after[:width]) & unknown
        if size == unknown:
            return None
        end = len(before) + len(_SEGMENT) + width + size
        if stream.seek(0, os.SEEK_END) < end:
            return False
        stream.seek(max(end - _PROBE_BYTES, 0))
        # A download that stopped can have its full size, and end in zeros.
        return any(stream.read(_PROBE_BYTES)) or None
