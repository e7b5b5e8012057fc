"""Reading a pipe on a thread, so that a recorder never has to wait for the extraction.

It imports no torch, and can start before that is loaded.
"""

import os
import select
import sys
import threading
import time
from contextlib import suppress

_READ_BYTES = 1 << 16
# The most that Linux grants anyone. It bridges the moments in which a library holds Python's lock.
_PIPE_BYTES = 1 << 20


class Intake:
    """Holds up to `capacity` bytes. Beyond that the writer waits, and nothing is dropped.

    Attributes:
        received: The bytes so far.
        began: When the first of them came, by `time.monotonic`.
        has_ended: Whether no more will come.
    """

    def __init__(self, descriptor: int, capacity: int) -> None:
        self._descriptor, self._capacity = descriptor, capacity
        self._held, self._changed = bytearray(), threading.Condition()
        self._error: OSError | None = None
        self.received, self.began, self.has_ended = 0, time.monotonic(), False
        if sys.platform == "linux":
            import fcntl

            with suppress(OSError):  # A file is no pipe.
                fcntl.fcntl(descriptor, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)
        threading.Thread(target=self._fill, daemon=True).start()

    @property
    def waiting(self) -> int:
        """The bytes that have not been taken."""
        return len(self._held)

    def peek(self, count: int) -> bytes:
        """Wait for so many bytes, and leave them there. At the end there may be fewer."""
        with self._changed:
            self._changed.wait_for(lambda: len(self._held) >= count or self.has_ended)
            return bytes(self._held[:count])

    def take(self, unit: int, most: int) -> bytes:
        """Wait for one `unit` of bytes, and give up to `most` whole ones. At the end, none."""
        with self._changed:
            self.peek(unit)
            size = unit * min(len(self._held) // unit, most)
            if not size and self._error:
                raise self._error
            taken = bytes(self._held[:size])
            del self._held[:size]
            self._changed.notify_all()
            return taken

    def _fill(self) -> None:
        while not self.has_ended:
            data = self._read()
            with self._changed:
                self.began = self.began if self.received else time.monotonic()
                self._held += data
                self.received += len(data)
                self.has_ended = not data
                self._changed.notify_all()
                self._changed.wait_for(lambda: len(self._held) < self._capacity)

    def _read(self) -> bytes:
        while True:
            try:
                return os.read(self._descriptor, _READ_BYTES)
            except BlockingIOError:  # Some parents, like Node.js, hand over such a pipe.
                select.select([self._descriptor], [], [])
            except OSError as error:
                self._error = OSError(error.errno, error.strerror, "standard input")
                return b""
