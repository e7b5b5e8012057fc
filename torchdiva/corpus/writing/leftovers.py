"""What an earlier run wrote for turns that a corrected turn file no longer has."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path

from torchdiva.corpus.finding.inputs import Inputs
from torchdiva.corpus.finding.meetings import Meeting
from torchdiva.corpus.finding.recording import InputRecording
from torchdiva.corpus.planning.collisions import identity, stays_inside
from torchdiva.corpus.planning.request import Request
from torchdiva.corpus.report import Report
from torchdiva.io.ownership import why_kept


def find_leftovers(
    earlier: Iterable[Report], meetings: Iterable[Meeting], inputs: Inputs
) -> Iterator[tuple[Meeting, Report]]:
    """The earlier turns of these meetings that are not among the inputs now."""
    current = {recording.name for recording in inputs.recordings}
    identify = cache(lambda path: identity(Path(path)))
    by_file, by_name = defaultdict(list), {}
    for meeting in meetings:
        by_name[meeting.recording.name] = meeting
        for path in meeting.recording.paths:
            by_file[identify(path)].append(meeting)
    for report in earlier:
        if not report.talker or report.name in current:
            continue
        if files := list(filter(None, map(identify, report.inputs))):
            yield from ((meeting, report) for meeting in by_file[files[0]][:1])
        elif report.recording in by_name:  # Its audio has moved since.
            yield by_name[report.recording], report


def remove_leftovers(
    leftovers: Iterable[tuple[Meeting, Report]], inputs: Inputs, request: Request
) -> None:
    """Their audio goes, and the tracks of talkers who are gone, unless they are the user's."""
    names = set()
    for meeting, report in leftovers:
        names |= {*report.outputs, request.track_name(meeting.recording, str(report.talker))}
    # Where case does not count, an old name can be a new file.
    in_use = [*inputs.files]
    for meeting in inputs.meetings:
        for turn in meeting.turns:
            current = request.track_name(meeting.recording, turn.talker), *request.audio_names(turn)
            in_use += [request.folder / name for name in current]
    kept = {None, *map(identity, set(in_use))}
    for name in names:
        path = request.folder / name
        is_inside = stays_inside(InputRecording(name), request)
        if is_inside and identity(path) not in kept and not why_kept(path):
            path.unlink()
