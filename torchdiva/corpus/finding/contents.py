"""Digests of whole input files, which are read only if the file system says that they changed."""

import hashlib
import os
import re
import stat
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from torchdiva.corpus.report import Report
from torchdiva.io.digests import short_digest

# A file that was written within one tick of the file system's clock can change again unseen.
# Some clocks count only whole seconds, or pairs of them.
_TICK_NS, _COARSE_TICK_NS = 2 * 10**7, 2 * 10**9
# libsndfile notes in a float file when it was saved, which does not make it other audio.
_SAVED_AT, _HEADER_BYTES = re.compile(rb"(PEAK.{4}(?:\x01\0\0\0|\0\0\0\x01)).{4}", re.DOTALL), 512

_digests: dict[str, str] = {}  # By stamp.


class Contents(NamedTuple):
    """The `digest` of some files holds while their `stamp` does, if they have one yet."""

    digest: str
    stamp: str | None


def read_contents(paths: Sequence[Path]) -> Contents | None:
    """None if a file cannot be read."""
    try:
        statuses = [path.stat() for path in paths]
        if not all(stat.S_ISREG(status.st_mode) for status in statuses):
            return None
        stamp = None if any(map(_is_fresh, statuses)) else stamp_of(paths, statuses)
        digest = _digests.get(stamp or "") or short_digest(b"".join(map(_file_digest, paths)))
    except (OSError, ValueError):
        return None
    if stamp:
        _digests[stamp] = digest
    return Contents(digest, stamp)


def input_fields(paths: Sequence[Path]) -> dict[str, Any]:
    """What a report notes of its inputs."""
    contents = read_contents(paths)
    return {"input_digest": contents.digest, "input_stamp": contents.stamp} if contents else {}


def recall_contents(reports: Iterable[Report]) -> None:
    """Spare reading the files that an earlier run has read."""
    _digests.update(
        {r.input_stamp: r.input_digest for r in reports if r.input_stamp and r.input_digest}
    )


def stamp_of(paths: Sequence[Path], statuses: list[os.stat_result]) -> str:
    """A program can set the time of modification back, but not that of the last change."""
    facts = [
        (
            path.name,
            status.st_ino or os.fspath(path),
            status.st_size,
            status.st_mtime_ns,
            status.st_ctime_ns,
        )
        for path, status in zip(paths, statuses, strict=True)
    ]
    return short_digest(ascii(facts).encode())


def _is_fresh(status: os.stat_result) -> bool:
    changed = max(status.st_ctime_ns, status.st_mtime_ns)
    return abs(time.time_ns() - changed) < (_TICK_NS if changed % 10**9 else _COARSE_TICK_NS)


def _file_digest(path: Path) -> bytes:
    with path.open("rb") as stream:
        header = hashlib.sha256(_SAVED_AT.sub(rb"\1", stream.read(_HEADER_BYTES), count=1))
        return hashlib.file_digest(stream, lambda: header).digest()
