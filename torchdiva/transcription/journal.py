"""The words of each turn and the files written so far, as JSON Lines, for a run to resume from."""

import hashlib
import json
from pathlib import Path
from typing import Any

from torchdiva.adapters.transformers import Phrase
from torchdiva.corpus import CorpusError
from torchdiva.io.audio.atomic import write_atomically

FORMAT_VERSION = 1
JOURNAL_NAME = "transcripts.jsonl"
_LINE_START = b'{"format_version"'


class Journal:
    """Lines are only ever appended, and a later one replaces an earlier one."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._path = folder, folder / JOURNAL_NAME
        self._phrases: dict[str, list[Phrase]] = {}
        self._written: dict[str, list[str]] = {}
        content = self._path.read_bytes() if self._path.exists() else b""
        *lines, last = content.split(b"\n")
        # A kill or a full disk can tear the last line, and its turn is then redone.
        is_torn = _LINE_START.startswith(last[: len(_LINE_START)])
        for number, line in enumerate(lines if is_torn else [*lines, last], start=1):
            if line.strip():
                self._read(line, f"{self._path}, line {number}")
        if last:
            write_atomically(self._path, content.removesuffix(last) if is_torn else content + b"\n")

    def phrases(self, key: str) -> list[Phrase] | None:
        return self._phrases.get(key)

    def keep_phrases(self, key: str, turn: str, phrases: list[Phrase]) -> None:
        self._append({"turn": turn, "key": key, "phrases": phrases})

    def write_file(self, name: str, text: str, *, overwrite: bool) -> None:
        """A file that someone has edited, or that is not ours, is only replaced if asked."""
        path, content = self._folder / name, text.encode(errors="backslashreplace")
        ours, new = self._written.get(name, []), digest(content)
        old = digest(path.read_bytes()) if path.exists() else None
        is_foreign = old not in (None, new, *ours) and not overwrite
        if is_foreign and ours[-1:] != [new]:
            raise CorpusError(
                f"{path} was edited or is not torchdiva's; move it or pass --overwrite"
            )
        if ours[-1:] != [new]:
            self._append({"file": name, "digest": new})
        if old != new and not is_foreign:
            write_atomically(path, content)

    def _append(self, entry: dict[str, Any]) -> None:
        with self._path.open("a", encoding="ascii") as stream:
            stream.write(json.dumps({"format_version": FORMAT_VERSION, **entry}) + "\n")
        self._take(entry)

    def _read(self, line: bytes, where: str) -> None:
        try:
            entry = json.loads(line)
            if entry["format_version"] > FORMAT_VERSION:
                raise CorpusError(f"{where}: written by a newer torchdiva; upgrade to read it")
            self._take(entry)
        except (KeyError, RecursionError, TypeError, ValueError) as error:
            raise CorpusError(
                f"{where}: not torchdiva's; move the file or remove the line"
            ) from error

    def _take(self, entry: dict[str, Any]) -> None:
        if "file" in entry:
            self._written.setdefault(entry["file"], []).append(entry["digest"])
        else:
            self._phrases[entry["key"]] = [
                Phrase(float(start), float(end), str(text), language)
                for start, end, text, language in entry["phrases"]
            ]


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
