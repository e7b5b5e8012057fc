"""Turns whose fields have names: WhisperX's JSON, SegLST, and the rows of a table."""

import re
from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from torchdiva.corpus.errors import CorpusError
from torchdiva.corpus.turn_files.segment import Segment, make_segment, malformed, parse_seconds
from torchdiva.io.textfiles import numbered_lines, parse_json

TALKER_NAMES = ("speaker", "talker", "spk", "participant", "who", "name", "label", "tier")

# What each field may be called, the likeliest name first.
_NAMES = {
    "talker": TALKER_NAMES,
    "start": ("start", "begin", "onset", "from", "tmin", "xmin"),
    "end": ("end", "stop", "to", "tmax", "xmax", "offset"),
    "duration": ("duration", "dur", "length"),
    "words": ("text", "words", "transcript", "transcription", "utterance"),
    "recording": ("session", "recording", "file", "filename", "uri", "meeting"),
}
# A name may go on with these, as in `speaker_id`, `startTime` and `Begin Time - ss.msec`.
_FILLERS = {"time", "id", "name", "label", "in", "s", "sec", "secs", "seconds", "hh", "mm", "ss"}
_MILLISECONDS = {"ms", "msec", "millis", "milliseconds"}


class _Column(NamedTuple):
    key: str
    seconds_per_unit: float


def read_json(path: Path, text: str, recording: str) -> Iterator[Segment]:
    """A list of segments, an object that holds one, or a segment on each line."""
    for number, entry in enumerate(_entries(path, text), start=1):
        yield read_record(
            entry if isinstance(entry, dict) else {}, f"{path}, entry {number}", recording
        )


def _entries(path: Path, text: str) -> list[Any]:
    try:
        document = parse_json(text)
    except ValueError as error:
        try:
            return [parse_json(line) for _, line in numbered_lines(text)]
        except ValueError:
            raise CorpusError(f"{path} is not valid JSON: {error}") from None
    if not isinstance(document, dict):
        return document
    lists = (document.get(key) for key in ("segments", "diarization", "turns"))
    return next((found for found in lists if isinstance(found, list)), [document])


def read_record(record: Mapping[str, Any], where: str, recording: str) -> Segment:
    columns = find_columns(tuple(record))

    def seconds(field: str) -> float:
        key, seconds_per_unit = columns[field]
        return parse_seconds(record[key]) * seconds_per_unit

    def string(field: str) -> str:
        value = record[columns[field].key] if field in columns else None
        return str(value).strip() if isinstance(value, str | int | float) else ""

    try:
        start = seconds("start")
        end = seconds("end") if "end" in columns else start + seconds("duration")
    except (KeyError, ValueError):
        return malformed(where, "a start and an end, in seconds or as hh:mm:ss")
    recording = string("recording") or recording
    return make_segment(recording, string("talker"), start, end, string("words"))


@lru_cache
def find_columns(keys: tuple[str, ...]) -> dict[str, _Column]:
    """Which of these keys holds each field."""
    named = dict(_named(reversed(keys)))
    columns = {}
    for field, names in _NAMES.items():
        if found := [named[name] for name in names if name in named]:
            columns[field] = found[0]
    if "start" not in columns and "offset" in named and "duration" in columns:
        columns["start"] = columns.pop("end")  # As in NeMo's manifests.
    return columns


def _named(keys: Iterable[str]) -> Iterator[tuple[str, _Column]]:
    for key in keys:
        first, *rest = re.findall(
            r"[a-z]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", key).lower()
        ) or [""]
        if set(rest) <= _FILLERS | _MILLISECONDS:
            is_milliseconds = _MILLISECONDS & set(rest) and "ss" not in rest
            yield first.removesuffix("time"), _Column(key, 0.001 if is_milliseconds else 1)
