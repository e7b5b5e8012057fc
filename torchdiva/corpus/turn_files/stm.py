"""NIST's STM: `recording channel talker start end [<labels>] words`."""

import re
from collections.abc import Iterator
from pathlib import Path

from torchdiva.corpus.turn_files.segment import (
    NUMBER,
    Lines,
    Segment,
    is_number,
    make_segment,
    malformed,
    parse_seconds,
)

STM_LINE = re.compile(rf"(\S+\s+){{3,8}}{NUMBER}\s+{NUMBER}(\s|$)")

# What NIST's scorer takes for a stretch that nobody transcribed.
_GAPS = {"inter_segment_gap", "excluded_region", "ignore_time_segment_in_scoring"}


def read_stm(path: Path, lines: Lines) -> Iterator[Segment]:
    for number, line in lines:
        try:
            segment = _parse(line.split())
        except ValueError:
            yield malformed(f"{path}, line {number}", "`recording 1 talker start end words`")
            continue
        if not _GAPS & {segment.talker.lower(), (segment.text or "").lower()}:
            yield segment


def _parse(fields: list[str]) -> Segment:
    at = _find_start(fields)
    # If a name has spaces, the channel is what stands between the two.
    channel = next((n for n in range(1, at - 1) if re.fullmatch(r"\d|[A-B]|<?NA>?", fields[n])), 1)
    recording, talker = " ".join(fields[:channel]), " ".join(fields[channel + 1 : at])
    start, end = map(parse_seconds, fields[at : at + 2])
    words = re.sub(r"^<[^>\s]*,[^>\s]*>|^<\w?>", "", " ".join(fields[at + 2 :]))
    return make_segment(recording, talker, start, end, words)


def _find_start(fields: list[str]) -> int:
    """The first two numbers after the talker, whose name may end in a whole number."""
    for at in range(3, len(fields) - 1):
        if is_number(fields[at]) and is_number(fields[at + 1]):
            following = fields[at + 2] if at + 2 < len(fields) else ""
            ends_name = fields[at].isdecimal() and is_number(following)
            is_reversed = parse_seconds(fields[at]) >= parse_seconds(fields[at + 1])
            return at + 1 if ends_name and (is_reversed or not following.isdecimal()) else at
    raise ValueError("no times")
