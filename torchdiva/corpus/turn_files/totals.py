"""Telling the rows that sum up a table from the turns of a talker who has such a name."""

import math
import re
from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

from torchdiva.corpus.finding.lists import Warn
from torchdiva.corpus.turn_files.segment import Segment

# What spreadsheets and people call such a row, as in `Total:`, `Grand Total` and `Ann Total`.
_TOTAL = re.compile(
    r"\b((sub)?tota(ls?|le|al|lt|ux)|sum(ma|mary)?|somm[ae]|overall|average|mean"
    r"|gesamt\w*|(zwischen)?summe|ergebnis|mittelwert|moyenne|razem|итого|всего)\b"
    r"|合計|合计|総計|总计|總計|小計|小计|합계",
    re.IGNORECASE,
)
# A spreadsheet rounds what it shows.
_ROUNDING_SECONDS = 0.1


class Row(NamedTuple):
    where: str
    cells: tuple[str, ...]
    segment: Segment

    @property
    def label(self) -> str:
        return self.segment.talker_name or next(filter(None, self.cells))


def without_totals(rows: list[Row], warn: Warn) -> list[Segment]:
    """A name is a talker's if any of its rows has words, or the times of an ordinary turn."""
    talkers = set(_talkers_called_total(rows))
    segments = []
    for row in rows:
        if row.label in talkers or not _is_called_total(row):
            segments.append(row.segment)
        else:
            warn(f"{row.where}: {row.label} is taken for a summary, and not for a turn")
    return segments


def _is_called_total(row: Row) -> bool:
    return _TOTAL.search(row.label) is not None


def _talkers_called_total(rows: list[Row]) -> Iterator[str]:
    turns = [row.segment for row in rows if not (row.segment.problem or _is_called_total(row))]
    above: list[Segment] = []
    for is_called_total, run in groupby(rows, _is_called_total):
        if not is_called_total:
            above = [row.segment for row in run if not row.segment.problem]
            continue
        for row in run:
            segment = row.segment
            # The cell for the words may hold a count, such as "4 turns".
            has_words = segment.text and not re.search(r"\d", segment.text)
            closes = row is rows[-1] and any(segment.start < _end(turn) for turn in above[-1:])
            is_total = closes or _spans(segment, turns) or _sums_up(segment, above)
            if segment.duration is not None and (has_words or not is_total):
                yield row.label


def _spans(total: Segment, turns: list[Segment]) -> bool:
    return bool(turns) and all(total.start <= t.start and _end(t) <= _end(total) for t in turns)


def _sums_up(total: Segment, above: list[Segment]) -> bool:
    """Whether it goes back to their beginning, or has the sum or the mean of their times."""
    if not above:
        return False
    times = sum(turn.start for turn in above), sum(map(_end, above))
    return total.start <= min(turn.start for turn in above) or any(
        math.dist((total.start, _end(total)), [time / count for time in times]) < _ROUNDING_SECONDS
        for count in (1, len(above))
    )


def _end(turn: Segment) -> float:
    return round(turn.start + (turn.duration or 0), 6)
