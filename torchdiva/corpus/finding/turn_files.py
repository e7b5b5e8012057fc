"""Who speaks when, from RTTM, Kaldi's `segments`, or lhotse's supervisions."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torchdiva.corpus.errors import CorpusError, first_line
from torchdiva.corpus.finding.lists import LHOTSE_SUFFIXES, Warn, format_suffix, require_lhotse
from torchdiva.textfiles import TextError, is_file, numbered_lines, read_text

# The other kinds of line that an RTTM file may hold.
_RTTM_OTHERS = re.compile(
    r"(SPKR-INFO|SEGMENT|NOSCORE|NO_RT_METADATA|(NON-)?LEX(EME)?|NON-SPEECH|FILLER|EDIT|IP|SU|CB"
    r"|A/P)\s"
)


@dataclass(frozen=True)
class Turn:
    """One entry of a turn file. A `duration` of None lasts to the end of the recording.

    A diariser's labels begin anew in each recording, so a `scope` before them tells them apart.
    """

    name: str
    recording_id: str = ""
    talker: str = ""
    start: float = 0.0
    duration: float | None = None
    text: str | None = None
    problem: str | None = None
    scope: str = ""
    supervision: Any = field(default=None, compare=False)


def read_turns(path: Path, warn: Warn) -> list[Turn]:
    """Each turn once. One that cannot be used has a `problem`."""
    if format_suffix(path) in LHOTSE_SUFFIXES:
        turns = _read_supervisions(path, warn)
    else:
        lines = numbered_lines(_text(path, warn))
        lines = [(n, x) for n, x in lines if not re.match(r";;|#+(\s|$)", x)]
        is_rttm = any(re.match(r"SPEAKER(\s+\S+){7}", line, re.IGNORECASE) for _, line in lines)
        if is_rttm or format_suffix(path) == ".rttm":
            turns = _read_rttm(path, lines)
        else:
            turns = _read_segments(path, lines, warn)
    unique = list(dict.fromkeys(turns))
    if not any(turn.recording_id for turn in unique):
        cause = unique[0].problem if unique else "expected RTTM, segments or lhotse supervisions"
        raise CorpusError(f"{path} lists no turns: {cause}")
    return unique


def _read_rttm(path: Path, lines: list[tuple[int, str]]) -> Iterator[Turn]:
    for number, line in lines:
        if _RTTM_OTHERS.match(line) or line.startswith("#"):
            continue
        try:
            kind, recording, _, *times, _, _, talker = line.split()[:8]
            start, duration = map(_seconds, times)
            if kind.upper() != "SPEAKER":
                raise ValueError
        except ValueError:
            yield _malformed(path, number, "SPEAKER recording 1 start duration <NA> <NA> talker")
            continue
        if spaced := re.fullmatch(r"(.+) <NA> <NA>", " ".join(line.split()[7:])):
            talker = spaced[1].replace(" ", "_")
        first, last = (f"{round(1000 * time):08}" for time in (start, start + duration))
        name = re.sub(r'[<>:"|?*]', "_", f"{recording}-{talker}-{first}-{last}")
        yield Turn(
            name, recording, talker, round(start, 6), round(duration, 6), scope=f"{recording}-"
        )


def _read_segments(path: Path, lines: list[tuple[int, str]], warn: Warn) -> Iterator[Turn]:
    talkers, texts = (_read_table(path.with_name(name), warn) for name in ("utt2spk", "text"))
    for number, line in lines:
        try:
            name, recording, *times = line.split()[:4]
            start, end = map(_seconds, times)
        except ValueError:
            if not line.startswith("#"):
                yield _malformed(path, number, "id recording start end")
            continue
        if not talkers:
            raise CorpusError(f"{path} needs an utt2spk beside it, to tell who speaks")
        talker, duration = talkers.get(name, ""), None if end == -1 else round(end - start, 9)
        problem = None if talker else f"{path.with_name('utt2spk')} names no talker for it"
        yield Turn(name, recording, talker, start, duration, texts.get(name), problem)


def _read_supervisions(path: Path, warn: Warn) -> Iterator[Turn]:
    """Those of a cut are put back on the clock of their recording."""
    require_lhotse(path)
    from lhotse import SupervisionSegment

    from torchdiva.corpus.finding.lhotse import MALFORMED, read_entries

    for where, entry in read_entries(path, _text(path, warn)):
        try:
            is_cut = "supervisions" in entry
            for fields in entry["supervisions"] if is_cut else [entry]:
                segment = SupervisionSegment.from_dict(fields)
                segment = segment.with_offset(entry["start"] if is_cut else 0)
                recording = entry["recording"]["id"] if is_cut else segment.recording_id
                yield Turn(
                    str(segment.id),
                    str(recording),
                    str(segment.speaker),
                    round(_seconds(str(segment.start)), 6),
                    _seconds(str(segment.duration)),
                    problem="it names no speaker" if segment.speaker is None else None,
                    supervision=segment,
                )
        except MALFORMED as error:
            yield Turn(where, problem=f"not a lhotse supervision ({first_line(error)})")


def _read_table(path: Path, warn: Warn) -> dict[str, str]:
    """What follows the id on each line of a Kaldi table, if there is one."""
    lines = numbered_lines(_text(path, warn)) if is_file(path) else []
    return {key: "".join(rest) for key, *rest in (line.split(maxsplit=1) for _, line in lines)}


def _text(path: Path, warn: Warn) -> str:
    try:
        return read_text(path)
    except TextError:
        text = read_text(path, fallback="cp1252")
    warn(f"{path} is not Unicode, so it is read as Western European; save it as UTF-8")
    return text


def _seconds(text: str) -> float:
    if not math.isfinite(seconds := float(text.replace(",", "."))) or abs(seconds) > 1e9:
        raise ValueError(f"{text} is no time")
    return seconds


def _malformed(path: Path, number: int, layout: str) -> Turn:
    return Turn(f"{path}, line {number}", problem=f"expected `{layout}`")
