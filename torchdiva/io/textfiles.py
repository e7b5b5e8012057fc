"""Lists and transcripts, as people have them."""

import codecs
import gzip
import io
import json
import re
import zlib
from pathlib import Path
from typing import Any

# UTF-32 comes first, because its little-endian mark begins like that of UTF-16.
_MARKED_ENCODINGS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# A gzipped list may unpack to the larger of these. Real ones shrink to about a twentieth.
_MAX_UNPACKED_BYTES = 256 << 20
_MAX_PACKING_RATIO = 100


class TextError(ValueError):
    """A file that is no text. The message is one line that names the cause."""


def read_text(path: Path, *, fallback: str | None = None) -> str:
    """The text of a list in any Unicode encoding, gzipped or not, with plain line ends.

    A line that is not valid UTF-8 is read in the `fallback` encoding, if there is one.
    """
    try:
        content = path.read_bytes()
        if content.startswith(b"\x1f\x8b"):
            content = _unpack(content, path)
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise TextError(f"{path} is a corrupt or truncated gzip file") from error
    except OSError as error:
        raise TextError(f"cannot read {path}: {error.strerror}") from error
    # Joining lists with `cat` leaves byte-order marks in the middle too.
    text = _decode(content, path, fallback).replace("\ufeff", "")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def numbered_lines(text: str) -> list[tuple[int, str]]:
    """The lines that are not blank, trimmed, each with its line number."""
    lines, number, position = [], 1, 0
    for line in re.finditer(r"\S.*", text):  # Unlike `split`, it spends no memory on blank lines.
        number += text.count("\n", position, line.start())
        position = line.end()
        lines.append((number, line[0].rstrip()))
    return lines


def parse_json(text: str) -> Any:
    """As `json.loads`, but all bad input raises `ValueError`."""
    try:
        return json.loads(text)
    except RecursionError:
        raise TextError("the JSON is nested too deeply") from None


def locate(listed: str, listing: Path) -> Path:
    """A listed path, from the working folder as the toolkits take it, or else beside the list."""
    path, beside = Path(listed), listing.parent / listed
    return beside if not is_file(path) and is_file(beside) else path


def is_file(path: Path) -> bool:
    try:
        return path.is_file()
    except OSError:
        return False


def _unpack(packed: bytes, path: Path) -> bytes:
    limit = max(_MAX_UNPACKED_BYTES, _MAX_PACKING_RATIO * len(packed))
    with gzip.open(io.BytesIO(packed)) as stream:
        if stream.seek(limit + 1) > limit:  # Seeking measures the content without keeping it.
            raise TextError(
                f"{path} unpacks to over {_MAX_UNPACKED_BYTES >> 20} MiB and over "
                f"{_MAX_PACKING_RATIO} times its size; if it is a real list, gunzip it first"
            )
    return gzip.decompress(packed)


def _decode(content: bytes, path: Path, fallback: str | None) -> str:
    encoding = _detect_encoding(content)
    try:
        return content.decode(encoding)
    except UnicodeDecodeError as error:
        if fallback and encoding == "utf-8":
            return "".join(_decode_line(line, fallback) for line in content.splitlines(True))
        line = content[: error.start].count(b"\n") + 1
        raise TextError(
            f"{path}, line {line}: not valid {encoding.upper()}; save the list as UTF-8"
        ) from error


def _decode_line(line: bytes, fallback: str) -> str:
    """One stray byte must not garble the lines that are valid."""
    try:
        return line.decode()
    except UnicodeDecodeError:
        return line.decode(fallback, errors="replace")


def _detect_encoding(content: bytes) -> str:
    for mark, encoding in _MARKED_ENCODINGS.items():
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte that goes with each ASCII character.
    zeros_first, zeros_second = content[0::2].count(0), content[1::2].count(0)
    if 8 * max(zeros_first, zeros_second) <= len(content):
        return "utf-8"
    return "utf-16-be" if zeros_first > zeros_second else "utf-16-le"
