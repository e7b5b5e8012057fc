"""Kaldi's `segments` and lhotse's supervisions, which bring ids of their own."""

import re
from collections.abc import Iterator
from pathlib import Path

from torchdiva.corpus.errors import CorpusError, first_line
from torchdiva.corpus.finding.kaldi import read_table
from torchdiva.corpus.finding.lists import Warn, require_lhotse
from torchdiva.corpus.turn_files.segment import (
    NO_TALKER,
    NUMBER,
    Lines,
    Segment,
    malformed,
    parse_seconds,
)

SEGMENTS_LINE = re.compile(rf"\S+\s+\S+\s+{NUMBER}\s+{NUMBER}(\s+\S+)?$")


def read_segments(path: Path, lines: Lines, warn: Warn) -> Iterator[Segment]:
    talkers, texts = (read_table(path.with_name(name), warn) for name in ("utt2spk", "text"))
    for number, line in lines:
        try:
            name, recording, *times = line.split()[:4]
            start, end = map(parse_seconds, times)
        except ValueError:
            if not line.startswith("#"):
                yield malformed(f"{path}, line {number}", "`id recording start end`")
            continue
        if not talkers:
            raise CorpusError(f"{path} needs an utt2spk beside it, to tell who speaks")
        talker, duration = talkers.get(name, ""), None if end == -1 else round(end - start, 9)
        problem = None if talker else f"{path.with_name('utt2spk')} names no talker for it"
        yield Segment(name, recording, talker, start, duration, texts.get(name), problem)


def read_supervisions(path: Path, text: str) -> Iterator[Segment]:
    """Those of a cut are put back on the clock of their recording."""
    require_lhotse(path)
    from lhotse import SupervisionSegment

    from torchdiva.corpus.finding.lhotse import MALFORMED, read_entries

    for where, entry in read_entries(path, text):
        try:
            is_cut = "supervisions" in entry
            for fields in entry["supervisions"] if is_cut else [entry]:
                supervision = SupervisionSegment.from_dict(fields)
                supervision = supervision.with_offset(entry["start"] if is_cut else 0)
                recording = entry["recording"]["id"] if is_cut else supervision.recording_id
                yield Segment(
                    str(supervision.id),
                    str(recording),
                    str(supervision.speaker),
                    round(parse_seconds(supervision.start), 6),
                    parse_seconds(supervision.duration),
                    problem=NO_TALKER if supervision.speaker is None else None,
                    supervision=supervision,
                )
        except MALFORMED as error:
            yield Segment(where, problem=f"not a lhotse supervision ({first_line(error)})")
