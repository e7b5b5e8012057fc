"""SRT and WebVTT subtitles. A cue is a turn of each talker that it names."""

import html
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from wcwidth import width

from torchdiva.corpus.finding.lists import Warn
from torchdiva.corpus.turn_files.labels import MARKED_TALKER, most, split_label
from torchdiva.corpus.turn_files.segment import Segment, make_segment, malformed, parse_seconds

CUE_TIMES = re.compile(r"^[ \t]*(-?[\d:.,]+)[ \t]+-->[ \t]+(-?[\d:.,]+).*\n?", re.MULTILINE)

_LAYOUT = "`hh:mm:ss,mmm --> hh:mm:ss,mmm`"
_BROKEN_CUE = re.compile(r"\s*(\d+\s*\n\s*)?-?\d+:\d")
_STYLE = re.compile(r"<(?!v[ .])/?\w[^<>]*>|\{\\[^{}]*}")
# Subtitles mark a change of talker with a dash, and television captions with `>>`.
_DASH = re.compile(r"([-‐–—]|>>)+\s*")
_SENTENCE_END = re.compile(r"[.!?…。！？؟।][\"'”’»」)]*$")
# Fewer columns of words than this were not broken for lack of room.
_SHORT_LINE = 16


def read_subtitles(path: Path, text: str, recording: str, warn: Warn) -> Iterator[Segment]:
    head, *parts = CUE_TIMES.split(text)
    bodies = [re.split(r"\n\s*\n|^\s*\n", body) for body in parts[2::3]]
    cues = [_lines(label) for label, *_ in bodies]
    # One colon in a sentence does not make a talker.
    allows_plain = most([any(_split(line)[0] for line in lines) for lines in cues])
    known = {_split(x)[0] for lines in cues for n, x in enumerate(lines) if not n or _is_marked(x)}
    if any(map(_BROKEN_CUE.match, re.split(r"\n\s*\n", head))):
        yield malformed(f"{path}, before cue 1", _LAYOUT)
    for index, (lines, (_, *following)) in enumerate(zip(cues, bodies, strict=True)):
        where = f"{path}, cue {index + 1}"
        try:
            start, end = map(parse_seconds, parts[3 * index : 3 * index + 2])
        except ValueError:
            yield malformed(where, _LAYOUT)
        else:
            said = _by_talker(lines, known, allows_plain, where, warn)
            yield from (make_segment(recording, who, start, end, said[who]) for who in said)
        if any(map(_BROKEN_CUE.match, following)):
            yield malformed(f"{path}, after cue {index + 1}", _LAYOUT)


def _lines(label: str) -> list[str]:
    """The text without its styles, with each talker at the start of a line."""
    label = re.sub(r"(?<=[^-–—>\s]) *(?=<v[ .])", "\n", _STYLE.sub("", label.replace("</v>", "\n")))
    label = re.sub(r"&#?\w+;", lambda entity: html.unescape(entity[0]), label).strip()
    label = re.sub(r" (?=\[[^][\n]+]:|>> )", "\n", label)
    if _DASH.match(label):
        label = re.sub(r" (?=[-–—] ?(?![a-z])[^-–—:\s]+(?: \S+)?: )", "\n", label)
    return [
        line for line in map(str.strip, label.split("\n")) if line and not _DASH.fullmatch(line)
    ]


def _by_talker(
    lines: list[str], known: set[str], allows_plain: bool, where: str, warn: Warn
) -> dict[str, str]:
    """The words of each. Those of somebody who is not named stand under the empty name.

    A name that is not `known` from elsewhere may be words before a colon, so that is a guess.
    """
    said: dict[str, str] = defaultdict(str)
    talker, before = "", ""
    for number, line in enumerate(lines):
        name, words = _split(line, allows_plain=allows_plain)
        changes = not number or (name and name in known) or all(map(_DASH.match, (lines[0], line)))
        if not changes and words and _is_capitalized(name):
            changes = bool(_SENTENCE_END.search(before)) or 0 < width(before) < _SHORT_LINE
            if changes:
                known.add(name)
                warn(f"{where}: {name} is taken for a talker; if it is none, join the two lines")
            else:
                warn(f"{where}: {name} is taken for words; if it is a talker, put a dash before it")
        talker, before = (name, words) if changes else (talker, line)
        said[talker] += f" {before}"
    return said or {"": ""}


def _split(line: str, *, allows_plain: bool = True) -> tuple[str, str]:
    dash = _DASH.match(line)
    return split_label(line[dash.end() :] if dash else line, allows_plain=allows_plain)


def _is_capitalized(name: str) -> bool:
    """As is "Jan van Dam", or any name in a script without capitals."""
    return bool(name) and not (name.split()[0].islower() or name.split()[-1].islower())


def _is_marked(line: str) -> bool:
    return bool(_DASH.match(line) or MARKED_TALKER.match(line))
