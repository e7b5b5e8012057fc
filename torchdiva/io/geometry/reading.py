"""From a file of any kind to positions in metres."""

import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from torchdiva.io.geometry.points import COMPACT, MAX_SPAN_METRES, Points, span
from torchdiva.io.geometry.tables import parse_table
from torchdiva.io.textfiles import parse_json, read_text

_MAX_CHARACTERS = 100_000


def read_geometry(path: Path) -> Points:
    """(x, y) or (x, y, z) in metres for each microphone, from a table, JSON or a NumPy file.

    What is most likely misread raises `ValueError`. What may be either a wide array in metres or
    a small one in centimetres is taken as metres, with a warning.
    """
    table, unit = _read_table(path)
    if table.ndim == 2 and len(table) in (2, 3) and table.shape[1] > 3:
        table = table.T
    if table.ndim != 2 or table.shape[1] not in (2, 3) or not np.isfinite(table).all():
        raise ValueError(
            f"Expected finite x y, or x y z, for each microphone in {path}, found numbers of "
            f"shape {table.shape}"
        )
    if unit is None:
        _doubt_metres(table, path)
    return tuple(map(tuple, (table / (unit or 1)).tolist()))


def _doubt_metres(table: np.ndarray, path: Path) -> None:
    width = span(table)
    if width > MAX_SPAN_METRES:
        raise ValueError(
            f"Expected a geometry in metres, found that {path} spans {width:g}. If it is in "
            f"centimetres or millimetres, convert it, or begin a table with '# in cm' or '# in mm'"
        )
    neighbours = (np.sum(np.linalg.norm(table - point, axis=1) < COMPACT) - 1 for point in table)
    if width >= 1 and not any(neighbours):
        warnings.warn(
            f"{path} is read as an array {width:g} m wide, but looks like centimetres. Convert "
            f"it to metres, or begin a table with '# in cm' or '# in metres'",
            stacklevel=3,
        )


def _read_table(path: Path) -> tuple[np.ndarray, float | None]:
    if path.suffix.lower() == ".npy":
        try:
            return np.load(path, mmap_mode="r").astype(float, casting="same_kind"), None
        except OSError as error:
            raise ValueError(f"cannot read {path}: {error.strerror}") from error
        except (ValueError, TypeError, EOFError, AttributeError) as error:
            raise ValueError(f"Expected real numbers in {path}, found other content") from error
    text = read_text(path).lower().replace("−", "-").replace("–", "-")
    if len(text) > _MAX_CHARACTERS:
        raise ValueError(f"Expected at most {_MAX_CHARACTERS:,} characters in {path}, found more")
    if re.match(r"\s*(\{|\[\s*[\[{])", text):
        return _from_json(text, path), None
    return parse_table(text, path)


def _from_json(text: str, path: Path) -> np.ndarray:
    """A list of points, each a list or an object with x, y and optionally z."""

    def coordinates(point: Any) -> Any:
        return [point[axis] for axis in "xyz" if axis in point] if type(point) is dict else point

    try:
        return np.array([coordinates(point) for point in parse_json(text)], dtype=float)
    except (ValueError, TypeError, OverflowError) as error:
        raise ValueError(
            f"Expected a JSON list of points such as [[0.05, 0], [0, 0.05]] in {path}, found "
            f"other content"
        ) from error
