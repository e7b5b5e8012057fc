"""The words of each turn and the files written so far, which a later run resumes from."""

from pathlib import Path

from torchdiva.adapters.transformers import Phrase
from torchdiva.corpus import CorpusError
from torchdiva.corpus.journal import Entry, Journal
from torchdiva.io.audio.atomic import write_atomically
from torchdiva.io.digests import short_digest
from torchdiva.io.ownership import NOT_OURS, is_vacant

FORMAT_VERSION = 1
JOURNAL_NAME = "transcripts.jsonl"


class Progress:
    """The journal of `folder`, as one process knows it. A later line replaces an earlier one."""

    def __init__(self, folder: Path, rank: int = 0) -> None:
        self._folder, self._rank = folder, rank
        self._journal = Journal(folder / JOURNAL_NAME, "journal", FORMAT_VERSION, is_ascii=True)
        self._phrases: dict[str, list[Phrase]] = {}
        self._written: dict[str, list[str]] = {}
        self._entries = list(self._journal.read(self._take))

    @classmethod
    def merge(cls, folder: Path) -> None:
        """Leave one file without a torn line, which can be appended to."""
        progress = cls(folder)
        progress._journal.rewrite(progress._entries)

    def phrases(self, key: str) -> list[Phrase] | None:
        return self._phrases.get(key)

    def keep_phrases(self, key: str, turn: str, phrases: list[Phrase]) -> None:
        self._append({"turn": turn, "key": key, "phrases": phrases})

    def check_is_ours(self, name: str) -> None:
        """Raises if a file of that name is there, and torchdiva has never written one."""
        if name not in self._written and not is_vacant(self._folder / name):
            raise CorpusError(f"{self._folder / name} {NOT_OURS}")

    def write_file(self, name: str, text: str, *, overwrite: bool) -> None:
        """A file that someone has edited, or that is not ours, is only replaced if asked."""
        path, content = self._folder / name, text.encode(errors="backslashreplace")
        ours, new = self._written.get(name, []), short_digest(content)
        old = short_digest(path.read_bytes()) if path.exists() else None
        is_foreign = old not in (new, *ours) and not (overwrite or is_vacant(path))
        if is_foreign and ours[-1:] != [new]:
            raise CorpusError(
                f"{path} was edited or is not torchdiva's; move it or pass --overwrite"
            )
        if ours[-1:] != [new]:
            self._append({"file": name, "digest": new})
        if old != new and not is_foreign:
            write_atomically(path, content)

    def _append(self, entry: Entry) -> None:
        self._journal.append([entry], self._rank)
        self._take(entry)

    def _take(self, entry: Entry) -> Entry:
        if "file" in entry:
            self._written.setdefault(entry["file"], []).append(entry["digest"])
        else:
            self._phrases[entry["key"]] = [
                Phrase(float(start), float(end), str(text), language)
                for start, end, text, language in entry["phrases"]
            ]
        return entry
