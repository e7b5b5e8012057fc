"""Tables with a header, whose rows are turns unless they are remarks or totals."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, product
from pathlib import Path

from torchdiva.corpus.finding.lists import Warn
from torchdiva.corpus.turn_files.records import find_columns, read_record
from torchdiva.corpus.turn_files.segment import Segment, is_number, malformed
from torchdiva.corpus.turn_files.totals import Row, without_totals

_DELIMITERS = ("\t", ";", ",", "|", " ")
# A title and remarks may take so many lines above the header.
_MAX_HEADER_LINE = 20
_REMARK = re.compile(r"#+(\s+|$)")


@dataclass(frozen=True)
class Header:
    line: int
    delimiter: str
    names: tuple[str, ...]

    def split(self, row: str) -> list[str]:
        """Quotation marks belong to the words, unless they enclose a whole cell."""
        mark = re.escape(self.delimiter)
        cell = rf'(?:^|{mark})(?: *"((?:[^"]|"")*+)" *?(?={mark}|\Z)|( *[^{mark}]*))'
        # In a row that begins with a delimiter, `^` alone finds the empty first cell.
        return [quoted.replace('""', '"') or plain for quoted, plain in re.findall(cell, row)]

    def field_at(self, index: int) -> str | None:
        columns = find_columns(self.names).items()
        return next((field for field, column in columns if column.key == self.names[index]), None)

    def read(self, cells: list[str], where: str = "", recording: str = "") -> Segment:
        last = len(self.names) - 1
        if "".join(cells[last + 1 :]).strip():
            if self.field_at(last) != "words":
                return malformed(where, f"{last + 1} columns as in the header, found {len(cells)}")
            cells = [*cells[:last], self.delimiter.join(cells[last:])]
        return read_record(dict(zip(self.names, cells, strict=False)), where, recording)

    def has_times(self, row: str) -> bool:
        return self.read(self.split(row)[: len(self.names)]).duration is not None


def find_header(text: str) -> Header | None:
    lines = islice(enumerate(text.split("\n", _MAX_HEADER_LINE), start=1), _MAX_HEADER_LINE)
    for (number, line), delimiter in product(lines, _DELIMITERS):
        names = tuple(name.strip("\"' ") for name in line.strip("# ").split(delimiter))
        names = tuple(filter(None, names)) if delimiter == " " else names
        columns = find_columns(names)
        # A remark may hold "from" and "to" among other words.
        is_prose = delimiter == " " and len(columns) < len(names) - 1
        if "start" in columns and columns.keys() & {"end", "duration"} and not is_prose:
            return Header(number, delimiter, names)
    return None


def read_table(path: Path, text: str, header: Header, recording: str, warn: Warn) -> list[Segment]:
    rows = []
    for number, cells in _split_rows(text, header):
        where, trimmed = f"{path}, line {number}", tuple(cell.strip() for cell in cells)
        if any(trimmed) and trimmed != header.names:
            rows.append(Row(where, trimmed, header.read(cells, where, recording)))
    return without_totals(list(_without_remarks(rows, header)), warn)


def _split_rows(text: str, header: Header) -> Iterator[tuple[int, list[str]]]:
    """The cells of each row, with the number of its first line."""
    lines = [line.strip() if header.delimiter == " " else line for line in text.split("\n")]
    at = header.line
    while at < len(lines):
        stop = _end_of_row(lines, at, header) if '"' in lines[at] else at + 1
        yield at + 1, header.split("\n".join(lines[at:stop]))
        at = stop


def _end_of_row(lines: list[str], start: int, header: Header) -> int:
    """A cell in quotation marks may go on over several lines, but never into another turn."""

    def short_of_a_second_turn() -> Iterator[str]:
        turns = 0
        for at in range(start, len(lines)):
            if (turns := turns + header.has_times(lines[at])) > 1:
                return
            yield lines[at] + "\n"

    reader = csv.reader(
        short_of_a_second_turn(), delimiter=header.delimiter, skipinitialspace=True, strict=True
    )
    try:
        next(reader)
    except csv.Error:
        return start + 1
    stop = start + reader.line_num
    return stop if header.has_times("\n".join(lines[start:stop])) else start + 1


def _without_remarks(rows: list[Row], header: Header) -> Iterator[Row]:
    """`# 1` is a name, but `# Ann` strikes out a row if Ann has others."""
    firsts = {row.cells[0] for row in rows}
    may_be_name = header.field_at(0) in ("talker", "recording", "words")
    for row in rows:
        if remark := _REMARK.match(row.cells[0]):
            is_struck_out = row.cells[0][remark.end() :] in firsts - {""}
            # A turn that lacks one of its times must fail, and not vanish.
            has_a_time = row.segment.duration or any(map(is_number, row.cells[1:]))
            if is_struck_out or not may_be_name or not has_a_time:
                continue
        yield row
