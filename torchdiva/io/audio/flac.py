"""The true length of a FLAC file, whose header may still state that of an earlier moment."""

import itertools
import mmap
from collections.abc import Iterator
from typing import BinaryIO

from torchdiva.io.audio.mending import Mend
from torchdiva.io.audio.tails import id3_size

# The count of samples is the last 36 bits of the file's first 26 bytes.
_COUNT_END, _COUNT_LIMIT = 26, 2**36
_MAX_HEADER_BYTES = 16
# Enough for two of the largest frames.
_SEARCH_BYTES = 5 << 20


def mend_flac(stream: BinaryIO) -> Mend | None:
    """None unless the file is FLAC, and its frames go on past the length that it states."""
    stream.seek(start := id3_size(stream.read(10)))
    header = stream.read(_COUNT_END)
    number = int.from_bytes(header)
    if header[:4] != b"fLaC" or not (stated := number % _COUNT_LIMIT):
        return None
    with mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as content:
        size, block = len(content), int.from_bytes(header[10:12])
        # Samples may look like one header by chance, but not like two that follow each other.
        pairs = itertools.pairwise(_frames_backwards(content, block))
        count = next((last.stop for last, before in pairs if before.stop == last.start), 0)
    if not stated < count < _COUNT_LIMIT:
        return None
    start += _COUNT_END
    return Mend((number - stated + count).to_bytes(_COUNT_END), start, size - start)


def _frames_backwards(content: mmap.mmap, block: int) -> Iterator[range]:
    position, earliest = len(content), max(len(content) - _SEARCH_BYTES, 0)
    while (position := content.rfind(b"\xff", earliest, position)) >= 0:
        header = content[position : position + _MAX_HEADER_BYTES]
        if header[1:2] in (b"\xf8", b"\xf9") and (samples := _samples(header, block)):
            yield samples


def _samples(header: bytes, block: int) -> range | None:
    """Those of the frame that begins with `header`, if its checksum holds."""
    header = header.ljust(_MAX_HEADER_BYTES, b"\0")
    size_code, rate_code = divmod(header[2], 16)
    # The position is coded like a character in UTF-8: the leading ones count its bytes.
    ones = 8 - (header[4] ^ 0xFF).bit_length()
    number, end = header[4] & 0x7F >> ones, 4 + max(ones, 1)
    for byte in header[5:end]:
        number = number << 6 | byte & 0x3F
    if size_code in (6, 7):
        size = 1 + int.from_bytes(header[end : (end := end + size_code - 5)])
    else:
        size = 192 if size_code == 1 else (144 if size_code < 6 else 1) << size_code
    end += {12: 1, 13: 2, 14: 2}.get(rate_code, 0)
    if _checksum(header[: end + 1]):
        return None
    first = number if header[1] & 1 else number * block
    return range(first, first + size)


def _checksum(content: bytes) -> int:
    """CRC-8, which is zero for bytes that end in their own."""
    value = 0
    for byte in content:
        value ^= byte
        for _ in range(8):
            value = (value << 1) ^ (0x107 if value & 0x80 else 0)
    return value
