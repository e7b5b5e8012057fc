"""Praat's TextGrid, in its long or short text form. Each interval tier is a talker.

Both forms hold the same strings and numbers in the same order, and all else is commentary.
"""

import re
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import TypeVar

from torchdiva.corpus.errors import CorpusError
from torchdiva.corpus.turn_files.records import TALKER_NAMES
from torchdiva.corpus.turn_files.segment import NUMBER, Segment, make_segment, parse_seconds

T = TypeVar("T", str, float)
_Values = deque[str | float]
_Interval = tuple[float, float, str]

_VALUE = re.compile(
    rf"""
    "(?P<string>(?:[^"]|"")*+)"(?=[ \t]*(?:!.*)?$)
    | "(?P<unescaped>.*)"(?=[ \t]*$)  # People and scripts forget to double a quotation mark.
    | (?<![^\s=])(?P<number>{NUMBER})(?!\S)
    | !.* | \[[\d ]*]
    """,
    re.MULTILINE | re.VERBOSE,
)
# What aligners and Praat's own commands call their tiers. These are nobody's name.
_OTHER_TIERS = re.compile(r"(.* - )?phones?|words?|silences|syllables?", re.IGNORECASE)


def read_textgrid(path: Path, text: str, recording: str) -> Iterator[Segment]:
    try:
        tiers = _tiers(deque(_values(text)))
    except ValueError as error:
        raise CorpusError(
            f"{path} is not a whole TextGrid in text form, as {error}; in Praat, use Save as "
            "text file"
        ) from error
    for name, intervals in tiers:
        # One tier called "speaker" has the talkers as its labels.
        has_talkers = name.lower().removesuffix("s") in TALKER_NAMES
        for start, end, label in (interval for interval in intervals if interval[2]):
            if has_talkers:
                yield make_segment(recording, label, start, end)
            elif not _OTHER_TIERS.fullmatch(name):
                yield make_segment(recording, name.removesuffix(" - words"), start, end, label)


def _values(text: str) -> Iterator[str | float]:
    for match in _VALUE.finditer(text):
        if match.lastgroup == "number":
            yield parse_seconds(match["number"])
        elif match.lastgroup:
            yield match[match.lastgroup].replace('""', '"').strip()


def _tiers(values: _Values) -> list[tuple[str, list[_Interval]]]:
    _, size = _take_heading(values, "its header")
    tiers: list[tuple[str, list[_Interval]]] = []
    while values or len(tiers) < size:
        tiers.append(_take_tier(values, f"tier {len(tiers) + 1}"))
    return tiers


def _take_tier(values: _Values, where: str) -> tuple[str, list[_Interval]]:
    """A tier of points has no intervals. One that was edited may have more than it declares."""
    (kind, name), size = _take_heading(values, where)
    has_intervals, entries = kind == "IntervalTier", list[_Interval]()
    while len(entries) < size or (values and isinstance(values[0], float)):
        entry = f"entry {len(entries) + 1} of the tier {name}"
        start = _take(values, float, entry)
        end = _take(values, float, entry) if has_intervals else start
        entries.append((start, end, _take(values, str, entry)))
    return name, entries if has_intervals else []


def _take_heading(values: _Values, where: str) -> tuple[list[str], float]:
    """The file and each tier begin with two names, two times, and the number of their parts."""
    names = [_take(values, str, where) for _ in range(2)]
    *_, size = (_take(values, float, where) for _ in range(3))
    return names, size


def _take(values: _Values, kind: type[T], where: str) -> T:
    if not values:
        raise ValueError(f"it ends early, at {where}")
    if not isinstance(value := values.popleft(), kind):
        raise ValueError(f"{where} is damaged or missing")
    return value
