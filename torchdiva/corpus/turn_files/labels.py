"""Stretches with one label each: Audacity's label tracks, and SRT or WebVTT subtitles."""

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
AUDACITY_LINE = re.compile(rf'"?({NUMBER})"?[\s;]+"?({NUMBER})"?(?:[\s;]+"?(.*?)"?)?$')
CUE_TIMES = re.compile(r"^[ \t]*([\d:.,]+)[ \t]+-->[ \t]+([\d:.,]+).*\n?", re.MULTILINE)

# A label of more words than this is what was said, and not who said it.
_MAX_NAME_WORDS = 4
# WhisperX writes `[[Ann]]words` for Audacity and `[Ann]: words` in subtitles. WebVTT has `<v Ann>`.
_MARKED_TALKER = re.compile(r"(?:\[\[(.+?)]]|\[(.+?)]:|<v(?:\.\S+)? (.+?)>)(.*)", re.DOTALL)
_PLAIN_TALKER = re.compile(r"([^:\n]+):\s(.*)", re.DOTALL)


def read_audacity(path: Path, lines: Lines, recording: str) -> Iterator[Segment]:
    labels = []
    for number, line in lines:
        if line.startswith("\\"):  # The frequencies of a spectral selection.
            continue
        try:
            if not (match := AUDACITY_LINE.match(line)):
                raise ValueError("no times")
            labels.append((parse_seconds(match[1]), parse_seconds(match[2]), match[3] or ""))
        except ValueError:
            yield malformed(f"{path}, line {number}", "`start end talker`")
    texts = [label for *_, label in labels]
    are_names = not any(map(_MARKED_TALKER.match, texts)) and _most(list(map(_is_name, texts)))
    for start, end, label in labels:
        talker, words = _split(label, allows_plain=True)
        if are_names and not talker:
            talker, words = label, ""
        yield make_segment(recording, talker, start, end, words)


def read_subtitles(path: Path, text: str, recording: str) -> Iterator[Segment]:
    _, *parts = CUE_TIMES.split(text)
    labels = [re.split(r"\n\s*\n|^\s*\n", body)[0].strip() for body in parts[2::3]]
    # One colon in a sentence does not make a talker.
    allows_plain = _most([bool(_split(label, allows_plain=True)[0]) for label in labels])
    cues = zip(parts[0::3], parts[1::3], labels, strict=True)
    for number, (start, end, label) in enumerate(cues, start=1):
        talker, words = _split(label, allows_plain=allows_plain)
        words = re.sub(r"<[^>]*>", "", words)
        try:
            yield make_segment(recording, talker, parse_seconds(start), parse_seconds(end), words)
        except ValueError:
            yield malformed(f"{path}, cue {number}", "`hh:mm:ss,mmm --> hh:mm:ss,mmm`")


def _split(label: str, *, allows_plain: bool) -> tuple[str, str]:
    """The talker, if the label begins with one, and the words."""
    if marked := _MARKED_TALKER.match(label):
        return marked[1] or marked[2] or marked[3], marked[4]
    if allows_plain and (plain := _PLAIN_TALKER.match(label)) and _is_name(plain[1]):
        return plain[1], plain[2]
    return "", label


def _is_name(text: str) -> bool:
    return len(text.split()) <= _MAX_NAME_WORDS


def _most(flags: list[bool]) -> bool:
    return 2 * sum(flags) > len(flags)
