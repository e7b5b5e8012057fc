"""The unit of work: a recording, or some turns of a meeting, with the windows to extract."""

import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torchdiva.corpus.finding.recording import InputRecording
from torchdiva.corpus.reading import Layout

# Neighbouring cores are crossfaded for so long.
_SEAM_SECONDS = 0.1


class Turn(NamedTuple):
    """A turn, and its samples within the meeting."""

    recording: InputRecording
    span: range


@dataclass(frozen=True)
class Task:
    """A recording to extract, in `windows` of samples that take `memory` bytes each.

    Of a meeting, the `turns` are to be written, and the `activity` is that of all its turns.
    """

    recording: InputRecording
    layout: Layout
    windows: list[range]
    memory: float
    overlap: int = 0
    shortened_to: float | None = None
    activity: Sequence[Turn] = ()
    turns: Sequence[Turn] = ()

    @property
    def is_short(self) -> bool:
        """Whether it can share a batch."""
        return len(self.windows) == 1 and not self.turns

    @property
    def size(self) -> int:
        return len(self.layout.channels) * sum(map(len, self.windows))

    @property
    def seconds(self) -> float:
        """The length of what is written."""
        written = sum(len(turn.span) for turn in self.turns) or self.layout.num_samples
        return written / self.layout.sample_rate

    @property
    def seam(self) -> int:
        """The samples that neighbouring cores share."""
        return self.overlap - 2 * self._context

    def core(self, window: range) -> range:
        """A meeting's window without its context. The last one holds all that follows."""
        is_last = window.stop == self.layout.num_samples
        stop = sys.maxsize if is_last else window.stop - self._context
        return range(window.start and window.start + self._context, stop)

    @property
    def _context(self) -> int:
        return (self.overlap - round(_SEAM_SECONDS * self.layout.sample_rate)) // 2


def share_of(tasks: Iterable[Task], rank: int, world_size: int) -> list[Task]:
    """Deal the tasks out by size. Unlike a `DistributedSampler`, this repeats none."""
    return sorted(tasks, key=lambda task: task.size, reverse=True)[rank::world_size]


def overlaps(first: range, second: range) -> bool:
    return max(first.start, second.start) < min(first.stop, second.stop)
