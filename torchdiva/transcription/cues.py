"""Cutting a phrase into subtitles that can be read, in any script.

Sizes are columns of display width: a Chinese character takes two, and an accent none.
"""

import bisect
import math
import re
from collections.abc import Callable, Iterator
from itertools import accumulate, pairwise
from typing import NamedTuple

from wcwidth import iter_graphemes, iter_line_breaks, width

from torchdiva.adapters.transformers import Phrase

# The usual size of a subtitle.
_LINE_WIDTH, _LINES, _MAX_SECONDS = 42, 2, 7.0
# Players skip a subtitle of no length, which a recogniser's rough times can give.
_MIN_SECONDS = 0.3
# Korean has spaces, and is easier to read if it is broken only at them.
_HANGUL = re.compile(r"[\uac00-\ud7a3]")
# Thai, Lao, Burmese and Khmer have no spaces between words, which only a dictionary would find.
_UNSPACED = re.compile(r"[\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff]")
# These vowels of Thai and Lao are written before the consonant that they belong to.
_LEADING_VOWEL = re.compile(r"[\u0e40-\u0e44\u0ec0-\u0ec4]")


class Cue(NamedTuple):
    start: float
    end: float
    text: str


# Stretches of text that stay on one line, each with the space that follows it.
_Pieces = list[str]


def make_cues(phrase: Phrase, talker: str) -> Iterator[Cue]:
    """A long phrase is shown in about equal parts, which share its time by their widths."""
    text, label = re.sub(r"[ \t\r\n]+", " ", phrase.text.strip()), f"{talker}: "
    pace = (phrase.end - phrase.start) / max(width(text), 1)
    readable = math.floor(_MAX_SECONDS / pace + 1e-6) if pace > 0 else width(text)
    name = [label] if width(label) <= _LINE_WIDTH else _pieces(label, _LINE_WIDTH)
    num_lines = max(_LINES, len(_fill(name, _LINE_WIDTH, _fits_line)) + 1)

    def fits_cue(part: _Pieces, room: int) -> bool:
        lines = _fill(name + part, _LINE_WIDTH, _fits_line)
        return len(lines) <= num_lines and width("".join(part)) <= room

    start = phrase.start
    room = min(readable, num_lines * _LINE_WIDTH)
    for part in _fill_evenly(_pieces(text, readable), room, fits_cue):
        seconds = pace * width("".join(part))
        lines = _fill_evenly(name + part, _LINE_WIDTH, _fits_line)
        shown = "\n".join("".join(line).rstrip() for line in lines)
        yield Cue(start, start + min(max(seconds, _MIN_SECONDS), _MAX_SECONDS), shown)
        start += seconds


def _pieces(text: str, readable: int) -> _Pieces:
    """Cut where Unicode lets a line break, and between the graphemes of what is still too long."""
    graphemes = set(accumulate(map(len, iter_graphemes(text))))
    breaks = {found.index for found in iter_line_breaks(text, hyphens=False)} & graphemes
    cuts = {0, len(text)} | {at for at in breaks if not _HANGUL.match(text, at - 1)}
    for start, stop in pairwise(sorted(cuts)):
        word = text[start:stop].rstrip()
        if width(word) > _LINE_WIDTH or (width(word) > readable and _UNSPACED.search(word)):
            inside = graphemes.intersection(range(start + 1, start + len(word)))
            cuts |= {at for at in inside if not _LEADING_VOWEL.match(text, at - 1)}
    return [text[start:stop] for start, stop in pairwise(sorted(cuts))]


def _fits_line(line: _Pieces, room: int) -> bool:
    return width("".join(line).rstrip()) <= room


def _fill(pieces: _Pieces, room: int, fits: Callable[[_Pieces, int], bool]) -> list[_Pieces]:
    """Each group takes as many pieces as fit, and at least one."""
    groups: list[_Pieces] = []
    for piece in pieces:
        if groups and fits([*groups[-1], piece], room):
            groups[-1].append(piece)
        else:
            groups.append([piece])
    return groups


def _fill_evenly(pieces: _Pieces, room: int, fits: Callable[[_Pieces, int], bool]) -> list[_Pieces]:
    """As few groups as `room` allows, in the least room that needs no more of them."""
    count = len(_fill(pieces, room, fits))
    least = bisect.bisect_left(
        range(room), True, key=lambda n: len(_fill(pieces, n, fits)) <= count
    )
    return _fill(pieces, least, fits)
