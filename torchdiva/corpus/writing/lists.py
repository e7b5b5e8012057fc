"""The Kaldi lists and lhotse manifests of an output folder, and a hidden record of what they hold.

Unlike audio, a list has no place for a tag by which it could be told from the user's.
"""

import json
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from torchdiva.corpus.errors import CorpusError
from torchdiva.corpus.finding.kaldi import TABLES, TURN_TABLES, follows_from
from torchdiva.corpus.finding.lists import LHOTSE_SUFFIXES, Listing, Outcome, Warn, format_suffix
from torchdiva.corpus.finding.meetings import TurnList
from torchdiva.corpus.planning.collisions import check_is_ours
from torchdiva.corpus.report import Report
from torchdiva.io.audio.atomic import write_atomically
from torchdiva.io.digests import short_digest
from torchdiva.io.ownership import EDITED, NOT_OURS, is_vacant

_FORMAT_VERSION = 1
_RECORD_NAME = ".lists.json"


class FolderLists:
    """`earlier` are the reports that the folder had when the run began."""

    def __init__(self, folder: Path, earlier: Iterable[Report], *, overwrite: bool) -> None:
        self._folder, self._overwrite = folder, overwrite
        self._earlier = {report.name: report for report in earlier if report.outputs}
        self._digests: dict[str, list[str]] = {}
        self._sources: dict[str, str | None] = {}
        with suppress(KeyError, OSError, TypeError, ValueError):
            record = json.loads((folder / _RECORD_NAME).read_bytes())
            self._digests, self._sources = dict(record["digests"]), dict(record["sources"])

    def check(self, listing: Listing) -> None:
        """Raises if answering would replace something of the user's."""
        for name in () if self._overwrite else listing.claims(self._folder):
            if name.endswith(".wav"):
                check_is_ours(self._folder / name)
            elif not (self._is_ours(name) or self._loses_nothing(name, listing)):
                raise self._refusal(name)

    def check_turn_tables(self) -> None:
        """As `check`, for turns that are still to be found."""
        for name in () if self._overwrite else TURN_TABLES:
            if not self._is_ours(name):
                raise self._refusal(name)

    def answer(
        self,
        listing: Listing,
        finished: Mapping[str, Report],
        others: Mapping[str, Report],
        warn: Warn,
    ) -> None:
        """`others` are the earlier reports of recordings that this run was not about."""
        self.check(listing)  # The run may have taken hours.
        if self._is_only_source(listing, has_others=bool(others)):
            others = {}  # What the list no longer has was taken out on purpose.
        spare = [name for name in TABLES if (self._folder / name).is_file() and self._is_ours(name)]
        contents = listing.answer(Outcome(self._folder, finished, others, spare), warn)
        digests = {name: short_digest(content) for name, content in contents.items()}
        # Wherever the run is killed, the record must know each list of ours that is there.
        for name, digest in digests.items():
            before = self._digest(name) if self._is_ours(name) else None
            self._digests[name] = [digest, before] if before else [digest]
        self._save_record()
        for name, content in contents.items():
            write_atomically(self._folder / name, content)
        self._digests |= {name: [digest] for name, digest in digests.items()}
        self._save_record()

    def _is_only_source(self, listing: Listing, *, has_others: bool) -> bool:
        """Notes which input is answered, and tells whether it is a list that was the only one."""
        name, source = listing.claims(self._folder)[0], str(listing.path.resolve())
        is_shared = has_others and (self._folder / name).exists()
        if self._sources.setdefault(name, None if is_shared else source) != source:
            self._sources[name] = None
        return self._sources[name] == source and not isinstance(listing, TurnList)

    def _is_ours(self, name: str) -> bool:
        path = self._folder / name
        if is_vacant(path):
            return True
        if name in self._digests or not path.is_file():
            return self._digest(name) in self._digests.get(name, [])
        # Earlier releases kept no record.
        if format_suffix(path) in LHOTSE_SUFFIXES:
            from torchdiva.corpus.finding.lhotse import lists_only

            return lists_only(path, self._earlier)
        return follows_from(path, self._earlier)

    def _loses_nothing(self, name: str, listing: Listing) -> bool:
        """Whether the answer for what was finished before would have each line of the table."""
        path = self._folder / name
        if name not in TABLES or name in self._digests or not path.is_file():
            return False
        current = {recording.name for recording in listing.recordings}
        others = {key: report for key, report in self._earlier.items() if key not in current}
        contents = listing.answer(Outcome(self._folder, self._earlier, others), lambda _: None)
        return set(path.read_bytes().splitlines()) <= set(contents[name].splitlines())

    def _refusal(self, name: str) -> CorpusError:
        return CorpusError(f"{self._folder / name} {EDITED if name in self._digests else NOT_OURS}")

    def _digest(self, name: str) -> str | None:
        path = self._folder / name
        return short_digest(path.read_bytes()) if path.is_file() else None

    def _save_record(self) -> None:
        record = {
            "format_version": _FORMAT_VERSION,
            "digests": self._digests,
            "sources": self._sources,
        }
        write_atomically(self._folder / _RECORD_NAME, json.dumps(record).encode())
