"""Laying windows over a meeting, and sharing its turns among tasks.

The windows follow from the meeting's length alone, so a turn sounds the same whichever process
extracts it, and whichever other turns were already finished.
"""

import bisect
import math
from dataclasses import replace

from torchdiva.audio.base import AudioError
from torchdiva.corpus.finding.recording import Recording
from torchdiva.corpus.planning.tasks import Task, Turn
from torchdiva.corpus.reading import LENGTH_TOLERANCE_SECONDS, Layout

# Several parts for each process let the shares come out even.
_PARTS_PER_PROCESS = 4


def place(turn: Recording, layout: Layout) -> Turn:
    start = round(turn.start * layout.sample_rate)
    if turn.duration is None:
        return Turn(turn, range(start, layout.num_samples))
    return Turn(turn, range(start, start + round(turn.duration * layout.sample_rate)))


def check_inside(turn: Turn, layout: Layout) -> None:
    """A turn that only just passes the end, as rounded times do, ends in zeros."""
    start, stop = (n / layout.sample_rate for n in (turn.span.start, turn.span.stop))
    if start >= layout.duration or stop > layout.duration + LENGTH_TOLERANCE_SECONDS:
        raise AudioError(
            f"from {start:g} to {stop:g} s, it goes past the end of the {layout.duration:g} s of "
            f"{turn.recording.paths[0]}"
        )
    if not turn.span:
        raise AudioError("it is shorter than a sample")


def narrowed(task: Task, turns: list[Turn]) -> Task:
    """The task for these turns, with only the windows whose cores they reach into."""
    cores = [task.core(window) for window in task.windows]
    starts, stops = [core.start for core in cores], [core.stop for core in cores]
    needed = {
        index
        for _, span in turns
        for index in range(bisect.bisect(stops, span.start), bisect.bisect_left(starts, span.stop))
    }
    return replace(task, turns=turns, windows=[task.windows[index] for index in sorted(needed)])


def divide_meetings(tasks: list[Task], world_size: int) -> list[Task]:
    """Cut long meetings into runs of turns. Only a window at a cut is then extracted twice."""
    total, divided = sum(task.size for task in tasks), []
    for task in tasks:
        wanted = math.ceil(_PARTS_PER_PROCESS * world_size * task.size / total)
        if not task.turns or (count := min(wanted, world_size, len(task.windows))) == 1:
            divided.append(task)
            continue
        firsts = [task.windows[n * len(task.windows) // count] for n in range(1, count)]
        cuts = [task.core(window).start + task.seam for window in firsts]
        parts: list[list[Turn]] = [[] for _ in range(count)]
        for turn in task.turns:
            parts[bisect.bisect(cuts, turn.span.start)].append(turn)
        divided += [narrowed(task, part) for part in parts if part]
    return divided
