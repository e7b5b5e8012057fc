"""NIST's RTTM: `SPEAKER recording 1 start duration <NA> <NA> talker confidence lookahead`.

People put spaces into both names, and leave out the last fields, so fields cannot just be counted.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from torchdiva.corpus.turn_files.segment import (
    Lines,
    Segment,
    is_number,
    make_segment,
    malformed,
    parse_seconds,
)

RTTM_LINE = re.compile(r"SPEAKER(\s+\S+){7}", re.IGNORECASE)

_LAYOUT = "`SPEAKER recording 1 start duration <NA> <NA> talker`"
_OTHER_KINDS = re.compile(
    r"(SPKR-INFO|SEGMENT|NOSCORE|NO_RT_METADATA|(NON-)?LEX(EME)?|NON-SPEECH|FILLER|EDIT|IP|SU|CB"
    r"|A/P)\s"
)
_EMPTY_FIELDS = ("<NA>", "NA", "N/A")
_START_FIELD = 3


class _SpeakerLine(NamedTuple):
    """`number` is a whole number after the talker, which may be a confidence or end the name."""

    recording: str
    start: float
    end: float
    talker: str
    number: str
    has_confidence: bool


def read_rttm(path: Path, lines: Lines) -> Iterator[Segment]:
    parsed = []
    for number, text in lines:
        if not (_OTHER_KINDS.match(text) or text.startswith(("#", ";"))):
            try:
                parsed.append(_parse(text.split()))
            except ValueError:
                yield malformed(f"{path}, line {number}", _LAYOUT)
    # In `Speaker 1 <NA>`, 1 ends the name, unless other lines show that it is a confidence.
    is_always_one = all(line.number == "1" for line in parsed)
    rated = {line.talker for line in parsed if line.has_confidence}
    for line in parsed:
        is_confidence = is_always_one or (line.number in ("0", "1") and line.talker in rated)
        talker = line.talker if is_confidence else f"{line.talker} {line.number}"
        yield make_segment(line.recording, talker, line.start, line.end)


def _parse(fields: list[str]) -> _SpeakerLine:
    at = _find_start(fields)
    start, duration, _, _, first_word, *rest = fields[at:]
    if fields[0].upper() != "SPEAKER":
        raise ValueError(f"{fields[0]} is no kind of line")
    scores: list[str] = []
    while rest and len(scores) < 2 and _is_score(rest[-1]):
        scores.append(rest.pop())
    number = rest.pop() if rest and len(scores) < 2 and rest[-1].isdecimal() else ""
    return _SpeakerLine(
        recording=" ".join(fields[1 : at - 1]),
        start=parse_seconds(start),
        end=parse_seconds(start) + parse_seconds(duration),
        talker=" ".join([first_word, *rest]),
        number=number,
        has_confidence=not number and any(map(is_number, scores)),
    )


def _find_start(fields: list[str]) -> int:
    """The times are the two numbers before the first empty field."""
    for at in range(_START_FIELD, len(fields) - 2):
        if fields[at + 2].upper() in _EMPTY_FIELDS:
            return at if is_number(fields[at]) and is_number(fields[at + 1]) else _START_FIELD
    return _START_FIELD


def _is_score(field: str) -> bool:
    return field.upper() in _EMPTY_FIELDS or (is_number(field) and not field.isdecimal())
