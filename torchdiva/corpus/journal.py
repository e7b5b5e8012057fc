"""What a run has finished, as JSON Lines in its output folder, for a later run to resume from."""

import json
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from torchdiva.corpus.errors import CorpusError
from torchdiva.io.audio.atomic import write_atomically

T = TypeVar("T")
Entry = dict[str, Any]

_LINE_START = b'{"format_version"'


@dataclass(frozen=True)
class Journal:
    """Each process appends to a file of its own, since appends are not atomic on a network.

    Attributes:
        path: The file of the first process, which those of the others are merged into.
        kind: What an error calls the file.
        version: The format that is written, and the newest that can be read.
        is_ascii: Whether other characters are escaped.
    """

    path: Path
    kind: str
    version: int
    is_ascii: bool = False

    def read(self, parse: Callable[[Entry], T]) -> Iterator[T]:
        """What all processes wrote. `parse` may fail in any usual way on a foreign entry."""
        for path in (self.path, *self._rank_files()):
            if path.exists():
                yield from self._read_file(path, parse)

    def append(self, entries: Iterable[Entry], rank: int) -> None:
        with (self._rank_file(rank) if rank else self.path).open("ab") as stream:
            stream.write(self._encode(entries))

    def rewrite(self, entries: Iterable[Entry]) -> None:
        """Leave one file with these entries, or none without any. No process may be appending."""
        if content := self._encode(entries):
            write_atomically(self.path, content)
        else:
            self.path.unlink(missing_ok=True)
        for path in self._rank_files():
            path.unlink()

    def _rank_file(self, rank: int | str) -> Path:
        return self.path.with_stem(f"{self.path.stem}.rank{rank}")

    def _rank_files(self) -> list[Path]:
        return sorted(self.path.parent.glob(self._rank_file("[0-9]*").name))

    def _encode(self, entries: Iterable[Entry]) -> bytes:
        lines = ({"format_version": self.version, **entry} for entry in entries)
        text = "".join(json.dumps(line, ensure_ascii=self.is_ascii) + "\n" for line in lines)
        # The escape of an undecodable byte in a file name is valid JSON.
        return text.encode(errors="backslashreplace")

    def _read_file(self, path: Path, parse: Callable[[Entry], T]) -> Iterator[T]:
        lines = path.read_bytes().split(b"\n")
        if _is_torn(lines[-1]):
            lines.pop()
        for number, line in enumerate(lines, start=1):
            if line.strip():
                yield self._parse(line, parse, f"{path}, line {number}")

    def _parse(self, line: bytes, parse: Callable[[Entry], T], where: str) -> T:
        try:
            entry = json.loads(line)
            if entry["format_version"] not in range(1, self.version + 1):
                raise CorpusError(f"{where}: written by a newer torchdiva; upgrade to read it")
            return parse(entry)
        except (KeyError, RecursionError, TypeError, ValueError) as error:
            raise CorpusError(
                f"{where}: not a torchdiva {self.kind}; move the file or remove the line"
            ) from error


def _is_torn(last_line: bytes) -> bool:
    """A kill or a full disk can tear the last line, and its work is then redone."""
    try:
        json.loads(last_line)
    except (RecursionError, ValueError):
        return _LINE_START.startswith(last_line[: len(_LINE_START)])
    return False
