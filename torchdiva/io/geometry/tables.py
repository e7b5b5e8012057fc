"""Positions in a text table, which may have titles, a header, names, an index and a unit."""

import csv
import re
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path

import numpy as np

from torchdiva.io.geometry.points import COMPACT, MAX_SPAN_METRES, span
from torchdiva.io.textfiles import numbered_lines

_PER_METRE = {
    r"m|met(?:re|er)s?": 1.0,
    r"cm|centimet(?:re|er)s?": 100.0,
    r"mm|millimet(?:re|er)s?": 1000.0,
    r"inch(?:es)?|(?<=[(\[])in(?=[)\]])": 1 / 0.0254,
    r"ft|feet": 1 / 0.3048,
}
_UNIT = rf"(?<![a-z])({'|'.join(_PER_METRE)})(?![a-z\d])"
# "in cm" and "(cm)" state the file's unit, whereas "5 cm apart" does not.
_STATED_UNIT = re.compile(rf"(?:^|\bin\s|\bunits?\W+|[(\[#])\s*{_UNIT}(?!/)")
_HEADER_UNIT = re.compile(rf"(?:\s+in\s|[\s_/(\[])*{_UNIT}[)\]]?")
_CELL_UNIT = re.compile(rf"(?<=\d) ?{_UNIT}")
_NUMBER = re.compile(r"[+-]?(\d+(\.\d*|,\d+)?|\.\d+)(e[+-]?\d+)?")
# A spreadsheet's "#REF!" is no comment, but a value that went missing.
_COMMENT = re.compile(r"#(?!div/0!|n/a|name\?|num!|ref!|value!).*")
_POLAR = re.compile(r"\b(r|radius|rho|distance|az|azimuth|angle|theta|phi|deg|degrees)\b")


@dataclass(frozen=True)
class _Line:
    place: str
    text: str

    @property
    def cells(self) -> list[str]:
        return _split(_CELL_UNIT.sub("", self.text.strip("[](), \t;")))

    @property
    def numbers(self) -> list[str]:
        return [cell for cell in self.cells if _NUMBER.fullmatch(cell)]

    def refusal(self, expected: str) -> ValueError:
        return ValueError(f"{self.place}: expected {expected}, found {self.text.strip()[:80]!r}")


def parse_table(text: str, path: Path) -> tuple[np.ndarray, float | None]:
    """The numbers in lower-case `text`, and how many of their unit make a metre, if it says."""
    numbered = numbered_lines(_COMMENT.sub("", text))
    lines = [_Line(f"{path}, line {number}", line) for number, line in numbered]
    lines = [line for line in lines if any(line.cells)]
    start = _first_row(lines, path)
    titles, rows = lines[:start], lines[start:]
    header = titles.pop() if titles and _axes(titles[-1]) else None
    if titles and not header and len(set(_POLAR.findall(titles[-1].text))) > 1:
        raise titles[-1].refusal("x y or x y z, not angles and distances")
    table = _by_header(header, rows) if header else _by_position(rows)

    units = {_per_metre(unit) for row in rows for unit in _CELL_UNIT.findall(row.text)}
    units |= set(map(_per_metre, _HEADER_UNIT.findall(header.text) if header else []))
    if len(units) > 1:
        raise ValueError(f"Expected one unit of length in {path}, found several")
    remarks = [title.text for title in titles] + _COMMENT.findall(text)
    return table, units.pop() if units else _remarked_unit(remarks, table)


def _first_row(lines: list[_Line], path: Path) -> int:
    """Where the titles and the header end. A mistyped first row must not pass for a title."""
    headers = [i for i, line in enumerate(lines[:-1]) if _axes(line)]
    if headers:
        return headers[-1] + 1
    start = next((i for i, line in enumerate(lines) if len(line.numbers) > 1), len(lines))
    for line in lines[:start]:
        if line.numbers and not _is_title(line, lines[min(start, len(lines) - 1)]):
            raise line.refusal("x y or x y z")
    if start == len(lines):
        raise ValueError(f"Expected positions of microphones in {path}, found none")
    return start


def _is_title(line: _Line, first: _Line) -> bool:
    """Whether a line with one number is like "Table 2", and unlike the first row."""
    if not re.search(r"(?!nan|inf)[^\W\d]{3}", line.text):
        return False
    is_prose = not re.search(r"[,;\t.]", line.text.strip(" \t,;")) and first.cells == first.numbers
    return is_prose or len(line.cells) != len(first.cells)


def _axes(line: _Line) -> list[int]:
    """The columns of x, y and perhaps z, counted from the end, if the line is a header."""
    names = [re.findall(r"[a-z]+", cell) for cell in _header_cells(line)]
    columns = [[i - len(names) for i, words in enumerate(names) if axis in words] for axis in "xyz"]
    x, y, z = columns
    is_header = len(x) == len(y) == 1 and x != y and len(z) < 2 and not line.numbers
    return x + y + z if is_header else []


def _header_cells(line: _Line) -> list[str]:
    return _split(_HEADER_UNIT.sub("", line.text).strip(", \t;"))


def _by_header(header: _Line, rows: list[_Line]) -> np.ndarray:
    """Counting from the end allows for a name in several words, or a column without a title."""
    axes, titles, table = _axes(header), _header_cells(header), []
    for index, row in enumerate(rows):
        cells = row.cells
        if -1 not in axes:  # The last columns hold notes, which may be empty.
            cells = (cells + [""] * len(titles))[: len(titles)]
        extra = cells[: -len(titles)]
        # Anything else before the titled columns is a stray coordinate, or half of one.
        is_label = any(map(_is_word, extra)) or extra in ([], [str(index)], [str(index + 1)])
        if len(cells) < -min(axes) or not is_label:
            raise row.refusal(f"the columns {' '.join(titles)}")
        table.append(_values([cells[axis] for axis in axes], row))
    return np.array(table)


def _by_position(rows: list[_Line]) -> np.ndarray:
    """Numbers after any name: a row for each microphone, or for each axis."""
    names, table = [], []
    for row in rows:
        cells = row.cells
        words = len(list(takewhile(_is_word, cells)))
        names.append(" ".join(cells[:words]).rstrip(":= "))
        table.append(_values(cells[words:], row))
        if len(table[-1]) != len(table[0]) or bool(names[-1]) != bool(names[0]):
            raise row.refusal(f"a row like the first, {rows[0].text.strip()[:80]!r}")
    if names in (["x", "y"], ["x", "y", "z"]):
        return np.array(table).T
    _refuse_decimal_commas(rows)
    # In "mic 1", "mic 2" and so on, the number belongs to the name.
    return _without_index(np.array(table), rows[0], is_name=len(set(names)) == 1 and bool(names[0]))


def _refuse_decimal_commas(rows: list[_Line]) -> None:
    texts = [row.text.strip() for row in rows]
    if all(re.fullmatch(r"[+-]?0,\d+", text) for text in texts):
        raise ValueError(
            f"{rows[0].place}: each line looks like one number with a decimal comma, not like x,y. "
            f"Write '0.1 0' for a line along x, or put a header 'x,y' above two coordinates"
        )


def _without_index(table: np.ndarray, first: _Line, *, is_name: bool) -> np.ndarray:
    counts, rest = table[:, 0], table[:, 1:]
    is_counting = len(table) > 1 and counts[0] in (0, 1) and (np.diff(counts) == 1).all()
    if not is_counting or rest.shape[1] not in (2, 3):
        return table
    if is_name or rest.shape[1] == 3:
        return rest
    is_array = len(np.unique(rest, axis=0)) == len(rest)
    if is_array and (span(rest) < 1 or span(table) > MAX_SPAN_METRES):
        raise ValueError(
            f"{first.place}: the first column looks like an index of the microphones, not like x. "
            f"Put a header above it, 'index,x,y' or 'x,y,z'"
        )
    return table


def _split(text: str) -> list[str]:
    """A comma separates cells only where nothing else does. Otherwise it is a decimal mark."""
    words = text.split()
    is_spaced = len(words) > 1 and all(_NUMBER.fullmatch(word) for word in words[-2:])
    if ";" in text:
        separator = ";"
    elif "\t" in text and not re.search(r",\s|\s,", text):
        separator, text = "\t", re.sub(r"\s*\t\s*|(?<=\d) +(?=[-+.\d])", "\t", text)
    elif "," in text and not is_spaced:
        separator = ","
    else:
        separator, text = " ", " ".join(words)
    cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip().strip("\"' ") for cell in cells]


def _is_word(cell: str) -> bool:
    return bool(re.search(r"[^\W\d]", cell)) and not _NUMBER.fullmatch(cell)


def _values(cells: list[str], row: _Line) -> list[float]:
    if len(cells) < 2 or not all(_NUMBER.fullmatch(cell) for cell in cells):
        raise row.refusal("numbers for x y or x y z")
    if {",", "."} <= set("".join(cells)):
        raise row.refusal("decimal points or decimal commas, not both")
    return [float(cell.replace(",", ".")) for cell in cells]


def _per_metre(unit: str) -> float:
    spelled = "inch" if unit == "in" else unit
    return next(count for names, count in _PER_METRE.items() if re.fullmatch(names, spelled))


def _remarked_unit(remarks: list[str], table: np.ndarray) -> float | None:
    """A remark may be about something else, so it must leave room for microphones."""
    units = {_per_metre(unit) for remark in remarks for unit in _STATED_UNIT.findall(remark)}
    if len(units) != 1:
        return None
    unit = units.pop()
    return unit if span(table) / unit >= COMPACT / 100 else None
