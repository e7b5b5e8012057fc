"""Noticing that a live input comes faster than it is extracted."""

import math

# Input that runs so many seconds ahead of the clock is a file, and cannot be fallen behind.
_AHEAD_OF_THE_CLOCK = 10.0
# The backlog may grow by so many seconds, as it does in a short stall.
_TOLERANCE = 1.0
_SECONDS_BETWEEN_WARNINGS = 30.0


class Lag:
    """What came while the command started is no reason to warn, as long as it gets less."""

    def __init__(self) -> None:
        self._least_waiting = self._least_late = math.inf
        self._warned, self._is_file = -math.inf, False

    def deserves_warning(self, *, waiting: float, received: float, elapsed: float) -> bool:
        """From the seconds of audio that wait and that have come, and those since it began."""
        self._is_file |= received > elapsed + _AHEAD_OF_THE_CLOCK
        late = elapsed - (received - waiting)
        self._least_waiting, self._least_late = (
            min(self._least_waiting, waiting),
            min(self._least_late, late),
        )
        # A fast source adds only to what waits, and one that pauses only to the lateness.
        growth = min(waiting - self._least_waiting, late - self._least_late)
        is_behind = growth > _TOLERANCE and not self._is_file
        if is_behind and elapsed >= self._warned + _SECONDS_BETWEEN_WARNINGS:
            self._warned = elapsed
            return True
        return False
