"""Praat's TextGrid, in its long or short text form. Each interval tier is a talker."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from torchdiva.corpus.errors import CorpusError
from torchdiva.corpus.turn_files.records import TALKER_NAMES
from torchdiva.corpus.turn_files.segment import Segment, make_segment, parse_seconds

# What aligners and Praat's own commands call their tiers. These are nobody's name.
_OTHER_TIERS = re.compile(r"(.* - )?phones?|words?|silences|syllables?", re.IGNORECASE)


def read_textgrid(path: Path, text: str, recording: str) -> Iterator[Segment]:
    for name, intervals in _interval_tiers(path, text):
        # One tier called "speaker" has the talkers as its labels.
        has_talkers = name.lower().removesuffix("s") in TALKER_NAMES
        for start, end, label in intervals:
            if has_talkers:
                yield make_segment(recording, label, start, end)
            elif not _OTHER_TIERS.fullmatch(name):
                yield make_segment(recording, name.removesuffix(" - words"), start, end, label)


def _interval_tiers(path: Path, text: str) -> list[tuple[str, list[Any]]]:
    from praatio.utilities import errors, textgrid_io

    # praatio counts the lines of the header, and needs the last line to end.
    lines = [line.strip() for line in text.split("\n") if line.strip()]
    try:
        tiers = textgrid_io.parseTextgridStr("\n".join([*lines[:2], "", *lines[2:], ""]))["tiers"]
        declared = re.search(r"<exists>\s*(?:size\s*=\s*)?(\d+)", text)
        if declared and int(declared[1]) > len(tiers):
            raise ValueError("tiers are missing")
        return [
            (tier["name"], [(parse_seconds(a), parse_seconds(b), x) for a, b, x in tier["entries"]])
            for tier in tiers
            if tier["class"] == "IntervalTier"
        ]
    except (errors.PraatioException, ValueError, IndexError) as error:
        raise CorpusError(
            f"{path} is not a whole TextGrid in text form; in Praat, use Save as text file"
        ) from error
