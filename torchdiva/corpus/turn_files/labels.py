"""Audacity's label tracks, and the ways in which a label names its talker."""

import re
from collections.abc import Iterator
from pathlib import Path

from torchdiva.corpus.turn_files.segment import (
    NUMBER,
    Lines,
    Segment,
    make_segment,
    malformed,
    parse_seconds,
)

# Audacity writes tabs, and a spreadsheet saves them again as semicolons or with quotation marks.
AUDACITY_LINE = re.compile(rf'"?({NUMBER})"?[\s;]+"?({NUMBER})"?(?:[\s;]+(.*))?$')

# A label of more words than this is what was said, and not who said it.
_MAX_NAME_WORDS = 4
# WhisperX writes `[[Ann]]words` for Audacity and `[Ann]: words` in subtitles. WebVTT has `<v Ann>`.
MARKED_TALKER = re.compile(r"(?:\[\[(.+?)]]|\[(.+?)]:|<v(?:\.\S+)? (.+?)>)(.*)", re.DOTALL)
_PLAIN_TALKER = re.compile(r"([^:：\n]+)(?::\s|:$|：)(.*)", re.DOTALL)


def read_audacity(path: Path, lines: Lines, recording: str) -> Iterator[Segment]:
    labels = []
    for number, line in lines:
        if line.startswith("\\"):  # The frequencies of a spectral selection.
            continue
        try:
            if not (match := AUDACITY_LINE.match(line)):
                raise ValueError("no times")
            label = _unquoted(match[3] or "")
            labels.append((parse_seconds(match[1]), parse_seconds(match[2]), label))
        except ValueError:
            yield malformed(f"{path}, line {number}", "`start end talker`")
    texts = [label for *_, label in labels]
    are_names = not any(map(MARKED_TALKER.match, texts)) and most(list(map(_is_name, texts)))
    for start, end, label in labels:
        talker, words = split_label(label, allows_plain=True)
        if are_names and not talker:
            talker, words = label, ""
        yield make_segment(recording, talker, start, end, words)


def split_label(label: str, *, allows_plain: bool) -> tuple[str, str]:
    """The talker, if the label begins with one, and the words."""
    if marked := MARKED_TALKER.match(label):
        return (marked[1] or marked[2] or marked[3]).strip(), marked[4]
    if allows_plain and (plain := _PLAIN_TALKER.match(label)) and _is_name(plain[1]):
        return plain[1].strip(), plain[2]
    return "", label


def _unquoted(label: str) -> str:
    quoted = re.fullmatch(r'"((?:[^"]|"")*+)"', label)
    return quoted[1].replace('""', '"') if quoted else label


def _is_name(text: str) -> bool:
    return len(text.split()) <= _MAX_NAME_WORDS


def most(flags: list[bool]) -> bool:
    return 2 * sum(flags) > len(flags)
