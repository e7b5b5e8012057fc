"""The arrays whose names say that they recorded one meeting, such as S02_U01 and S02_U02."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

from torchdiva.corpus.finding.channel_files import count_channels
from torchdiva.corpus.finding.recording import InputRecording, Track


def session_of(name: str) -> str:
    """The name without the array, as in ES2002a.Array1 or S02_U01."""
    return re.sub(r"(?<=[^/])[-._/](array[-_]?[0-9]*|u[0-9]+)$", "", name, flags=re.IGNORECASE)


def sessions_by_name(
    recordings: Iterable[InputRecording],
) -> Iterator[tuple[str, list[InputRecording]]]:
    """Each meeting with its arrays in order, and each other recording by itself."""
    sessions = defaultdict(list)
    for recording in recordings:
        sessions[session_of(recording.name)].append(recording)
    for session, arrays in sessions.items():
        if _are_arrays(session, arrays):
            yield session, sorted(arrays, key=lambda array: (len(array.name), array.name))
        else:
            yield from ((recording.name, [recording]) for recording in arrays)


def numbered_together(arrays: Sequence[InputRecording]) -> list[tuple[Track, ...]]:
    """Each array numbers its channels alike, so they are counted anew from 0."""
    numbered, first = [], 0
    for array in arrays:
        tracks = []
        for path, numbers in array.tracks:
            count = len(numbers) if numbers else max(count_channels(path), 1)
            tracks.append(Track(path, tuple(range(first, first + count))))
            first += count
        numbered.append(tuple(tracks))
    return numbered


def _are_arrays(session: str, recordings: Sequence[InputRecording]) -> bool:
    names = {recording.name for recording in recordings} - {session}
    are_whole = all(r.duration is None and not r.problem for r in recordings)
    return are_whole and len(names) == len(recordings) > 1
