"""Showing a decoder the audio of a file under a true header, without changing the file."""

import io
import os
from pathlib import Path
from typing import Any, NamedTuple


class Mend(NamedTuple):
    """A header for the `size` bytes from `start`."""

    header: bytes
    start: int
    size: int


class MendedFile(io.RawIOBase):
    def __init__(self, path: Path, mend: Mend) -> None:
        self._file = path.open("rb")
        self._header, self._start = mend.header, mend.start
        self._position, self._size = 0, len(self._header) + mend.size

    def readinto(self, buffer: Any) -> int:
        wanted = max(min(len(buffer), self._size - self._position), 0)
        content = self._header[self._position : self._position + wanted]
        self._file.seek(self._start + max(self._position - len(self._header), 0))
        content += self._file.read(wanted - len(content))
        buffer[: len(content)] = content
        self._position += len(content)
        return len(content)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origins = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self._size}
        # FFmpeg asks for the size with a `whence` of its own, and does without an answer.
        if whence not in origins:
            return -1
        self._position = max(origins[whence] + offset, 0)
        return self._position

    def close(self) -> None:
        self._file.close()
        super().close()
