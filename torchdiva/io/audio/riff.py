"""Where the audio of a WAV file really ends, whatever its header says.

A writer states the size last, so a pipe or a crash leaves a placeholder or a stale size, and past
4 GiB the size wraps. Decoders stop there without a word.
"""

import struct
from dataclasses import dataclass, replace
from typing import BinaryIO

from torchdiva.io.audio.base import AudioError
from torchdiva.io.audio.mending import Mend
from torchdiva.io.audio.tails import Tail

_SIZE_LIMIT = 2**32
# What sox, arecord, GStreamer and FFmpeg put in place of a size when they write to a pipe.
_PLACEHOLDERS = (range(2**31 - 2**16, 2**31 + 2**8), range(2**32 - 2**8, 2**32))
_MAX_CHUNKS = 1000
_MAX_FORMAT_BYTES = 2**16


@dataclass(frozen=True)
class _Data:
    """The samples of a WAV file, with its `fmt ` chunk and its byte order for `struct`."""

    order: str
    format: bytes
    start: int
    size: int

    @property
    def frame_size(self) -> int:
        return max(struct.unpack_from(f"{self.order}H", self.format, 12)[0], 1)


def is_placeholder(size: int) -> bool:
    return any(size in sizes for sizes in _PLACEHOLDERS)


def mend_wav(stream: BinaryIO) -> Mend | None:
    """None unless the file is WAV and its header would lead a decoder to the wrong samples."""
    if not (stated := _stated_data(stream)):
        return None
    size = _true_end(stated, Tail(stream, stated.order)) - stated.start
    if size == stated.size:
        return None
    data = replace(stated, size=size - size % stated.frame_size)
    if data.order == ">" and not _fits_riff(data):
        raise AudioError(f"{stream.name} is over 4 GiB, too large for big-endian WAV")
    return Mend(_header(data), data.start, data.size)


def _stated_data(stream: BinaryIO) -> _Data | None:
    outer = stream.read(12)
    if outer[:4] not in (b"RIFF", b"RIFX", b"RF64", b"BW64") or outer[8:] != b"WAVE":
        return None
    order, chunks = ">" if outer[:4] == b"RIFX" else "<", {b"fmt ": b"", b"ds64": b""}
    for _ in range(_MAX_CHUNKS):
        if len(header := stream.read(8)) < 8:
            break
        (name, size), start = struct.unpack(f"{order}4sI", header), stream.tell()
        if name == b"data":
            if size == _SIZE_LIMIT - 1 and len(chunks[b"ds64"]) >= 16:
                size = struct.unpack_from("<Q", chunks[b"ds64"], 8)[0]
            return (
                _Data(order, chunks[b"fmt "], start, size) if len(chunks[b"fmt "]) >= 16 else None
            )
        if name in chunks:
            chunks[name] = stream.read(min(size, _MAX_FORMAT_BYTES))
        stream.seek(start + size + size % 2)
    return None


def _true_end(stated: _Data, tail: Tail) -> int:
    stated_end = stated.start + stated.size
    for end in range(stated_end, tail.end + 1, _SIZE_LIMIT)[::-1]:
        if tail.is_boundary(end) or (stated.size % 2 and tail.is_boundary(end + 1)):
            return end
    is_unstated = stated.size == 0 or is_placeholder(stated.size)
    if stated_end > tail.end and not is_unstated:
        return stated_end  # It is truncated, which the decoders report.
    end = tail.find_metadata(stated.start if is_unstated else stated_end)
    return end if is_unstated or tail.is_audio(stated_end + stated.size % 2, end) else stated_end


def _fits_riff(data: _Data) -> bool:
    return data.size < _SIZE_LIMIT - 2**17


def _header(data: _Data) -> bytes:
    def chunk(name: bytes, size: int) -> bytes:
        return struct.pack(f"{data.order}4sI", name, size)

    form = chunk(b"fmt ", len(data.format)) + data.format + bytes(len(data.format) % 2)
    if _fits_riff(data):
        rest = b"WAVE" + form + chunk(b"data", data.size)
        return chunk(b"RIFX" if data.order == ">" else b"RIFF", len(rest) + data.size) + rest
    rest = form + chunk(b"data", _SIZE_LIMIT - 1)
    sizes = struct.pack(
        "<3QI", 40 + len(rest) + data.size, data.size, data.size // data.frame_size, 0
    )
    return chunk(b"RF64", _SIZE_LIMIT - 1) + b"WAVE" + chunk(b"ds64", len(sizes)) + sizes + rest
