"""Finding the audio that a header leaves out, in each format whose decoders would stop there."""

import re
import struct
from pathlib import Path
from typing import BinaryIO

from torchdiva.io.audio.base import AudioError
from torchdiva.io.audio.flac import mend_flac
from torchdiva.io.audio.mending import Mend
from torchdiva.io.audio.riff import mend_wav
from torchdiva.io.audio.tails import Tail

_MAX_CHUNKS = 1000
_MAX_HEADER_BYTES = 16 << 20


def mend_header(path: Path) -> Mend | None:
    """None if the header covers all the audio. Raises if it does not, and cannot be mended."""
    with path.open("rb") as stream:
        for mend_format in (mend_wav, mend_flac, _mend_au, _mend_caf, _refuse_unfinished_aiff):
            stream.seek(0)
            if mend := mend_format(stream):
                return mend
    return None


def _mend_au(stream: BinaryIO) -> Mend | None:
    header = stream.read(12)
    if len(header) < 12 or not (order := {b".snd": ">", b"dns.": "<"}.get(header[:4])):
        return None
    tail, stated_end = Tail(stream, order), sum(struct.unpack(f"{order}2I", header[4:]))
    if not tail.is_audio(stated_end, tail.end) or tail.is_boundary(stated_end):
        return None
    return Mend(header[:8] + b"\xff" * 4, 12, tail.end - 12)  # This size means "to the end".


def _mend_caf(stream: BinaryIO) -> Mend | None:
    if stream.read(8)[:4] != b"caff":
        return None
    tail, position = Tail(stream, ">"), 8
    for _ in range(_MAX_CHUNKS):
        name, size = _caf_chunk(stream, position, tail.end)
        start, position = position + 12, position + 12 + size
        if name in (b"data", None):
            break
    if name != b"data" or start > _MAX_HEADER_BYTES:
        return None
    if _caf_chunk(stream, position, tail.end)[0] or not tail.is_audio(position, tail.end):
        return None
    stream.seek(0)
    return Mend(stream.read(start - 8) + (tail.end - start).to_bytes(8), start, tail.end - start)


def _caf_chunk(stream: BinaryIO, position: int, end: int) -> tuple[bytes | None, int]:
    """The name and size of the chunk there, if there is one and it fits into the file."""
    stream.seek(position)
    header = stream.read(12)
    size = int.from_bytes(header[4:])
    is_chunk = re.match(rb"[ -~]{4}", header) and position + 12 + size <= end
    return (header[:4], size) if is_chunk else (None, 0)


def _refuse_unfinished_aiff(stream: BinaryIO) -> None:
    outer = stream.read(12)
    # From a pipe the size is zero, and libsndfile reads to the end.
    if outer[:4] == b"FORM" and outer[8:11] == b"AIF" and (size := int.from_bytes(outer[4:8])):
        tail, end = Tail(stream, ">"), 8 + size + size % 2
        if tail.is_audio(end, tail.end) and not tail.is_boundary(end):
            raise AudioError(
                f"{stream.name} holds more audio than its header states; was it left unfinished?"
            )
