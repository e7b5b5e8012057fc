"""Laying windows over a meeting, and sharing its turns among tasks.

The windows follow from the meeting as a whole, so a turn sounds the same whichever process
extracts it, and whichever other turns were already finished.
"""

import bisect
import math
from dataclasses import replace

from torchdiva.corpus.finding.recording import InputRecording
from torchdiva.corpus.planning.tasks import Task, Turn
from torchdiva.corpus.reading import Layout
from torchdiva.corpus.turn_files.segment import OVERSHOOT_SECONDS
from torchdiva.io.audio.base import AudioError

# Several parts for each process let the shares come out even.
_PARTS_PER_PROCESS = 4
# Turns that last so many times as long as the audio are not just those of a longer recording.
_WRONG_UNIT_FACTOR = 20


def place(turn: InputRecording, layout: Layout) -> Turn:
    """A turn ends with the audio at the latest."""
    start, stop = round(turn.start * layout.sample_rate), layout.num_samples
    if turn.duration is not None:
        stop = min(start + round(turn.duration * layout.sample_rate), stop)
    return Turn(turn, range(start, stop))


def check_inside(turn: Turn, layout: Layout) -> None:
    recording = turn.recording
    if _is_past_the_end(recording, layout):
        raise AudioError(
            f"from {recording.start:g} to {_end(recording):g} s, it goes past the end of the "
            f"{layout.duration:g} s of {recording.paths[0]}"
        )
    if not turn.span:
        raise AudioError("it is shorter than a sample")


def check_unit(turns: list[InputRecording], layout: Layout) -> None:
    """Of times in another unit, the first few may fit the audio, and would give wrong turns."""
    are_whole = all(turn.start % 1 == _end(turn) % 1 == 0 for turn in turns)
    if not are_whole or 2 * sum(_is_past_the_end(turn, layout) for turn in turns) <= len(turns):
        return
    last = max(map(_end, turns))
    for unit, per_second in {"milliseconds": 1000, "samples": layout.file_rate}.items():
        if _WRONG_UNIT_FACTOR * layout.duration < last <= per_second * (layout.duration + 1):
            raise AudioError(
                f"the turns run to {last:.0f}, past the end of {layout.duration:g} s of audio, so "
                f"they seem to be in {unit}; give them in seconds"
            )


def _end(turn: InputRecording) -> float:
    return turn.start + (turn.duration or 0)


def _is_past_the_end(turn: InputRecording, layout: Layout) -> bool:
    trimmed = max((seconds for _, seconds in layout.trimmed), default=0)
    overshoot = round(_end(turn) - layout.duration - trimmed, 6)
    return turn.start >= layout.duration or overshoot > OVERSHOOT_SECONDS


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
