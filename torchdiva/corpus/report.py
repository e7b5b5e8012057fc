"""What became of each recording, kept as JSON Lines beside the outputs."""

import json
import os
from collections.abc import Container, Iterable, Iterator
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from torchdiva.corpus.errors import CorpusError
from torchdiva.io.audio.atomic import write_atomically

FORMAT_VERSION = 1
REPORT_NAME = "report.jsonl"
_LINE_START = b'{"format_version"'


@dataclass(frozen=True, kw_only=True)
class Report:
    """The outcome for one recording.

    Attributes:
        name: The recording's id, or its path within the input folder without the suffix.
        status: "done" or "failed". `extract` returns "skipped" for what an earlier run did.
        error: Why it failed.
        inputs: The files that it was read from.
        outputs: One file per source, relative to the output folder.
        recording: For a turn, the name of its recording.
        talker: For a turn, who speaks.
        start: For a turn, the second at which it begins.
        duration: Its length in seconds.
        sample_rate: The rate of the outputs, in Hz.
        channels: The channels that were used.
        dead_channels: Those of them that carry no signal.
        faulty_channels: Those that failed for a while.
        reference_channels: The microphone at which the talker is heard, or several in turn.
        is_one_signal: Whether all channels are copies of one, which leaves nothing to separate.
        clipped_samples: How many samples an integer encoding had to clip.
        removed_speech: The start and end, in seconds, of each stretch in which a voice was heard
            that the outputs lack.
        trimmed: The seconds left off the end of each input that outlasted another device.
        settings: The fields of `Settings` that it was extracted with.
        fingerprint: A digest of the inputs, by which a later run recognises them.
        file_digests: The same for the files of the `model` and `mixing` settings, and the `turns`.
    """

    name: str
    status: str
    error: str | None = None
    inputs: list[str] = field(default_factory=list)
    outputs: list[str] = field(default_factory=list)
    recording: str | None = None
    talker: str | None = None
    start: float | None = None
    duration: float | None = None
    sample_rate: int | None = None
    channels: list[int] = field(default_factory=list)
    dead_channels: list[int] = field(default_factory=list)
    faulty_channels: list[int] = field(default_factory=list)
    reference_channels: list[int] = field(default_factory=list)
    is_one_signal: bool = False
    clipped_samples: int = 0
    removed_speech: list[list[float]] = field(default_factory=list)
    trimmed: dict[str, float] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)
    fingerprint: str | None = None
    file_digests: dict[str, str] = field(default_factory=dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(Report(**state)))  # An older pickle lacks the newer fields.


def read_reports(folder: str | os.PathLike[str]) -> list[Report]:
    """The latest report of each recording in an output folder, also during a run, by name."""
    latest = {
        report.name: report
        for path in (Path(folder, REPORT_NAME), *_rank_journals(Path(folder)))
        if path.exists()
        for report in _read(path)
    }
    return [latest[name] for name in sorted(latest)]


def append_reports(folder: Path, rank: int, reports: Iterable[Report]) -> None:
    """Each process has a file of its own, since appends are not atomic on a network."""
    path = folder / (f"report.rank{rank}.jsonl" if rank else REPORT_NAME)
    with path.open("ab") as stream:
        stream.write(_encode(reports))


def merge_reports(folder: Path, without: Container[str] = ()) -> list[Report]:
    """Leave one file, with one line per recording, and none for the names in `without`."""
    if reports := [report for report in read_reports(folder) if report.name not in without]:
        write_atomically(folder / REPORT_NAME, _encode(reports))
    else:
        (folder / REPORT_NAME).unlink(missing_ok=True)
    for journal in _rank_journals(folder):
        journal.unlink()
    return reports


def _rank_journals(folder: Path) -> list[Path]:
    return sorted(folder.glob("report.rank[0-9]*.jsonl"))


def _encode(reports: Iterable[Report]) -> bytes:
    entries = ({"format_version": FORMAT_VERSION, **vars(report)} for report in reports)
    text = "".join(json.dumps(entry, ensure_ascii=False) + "\n" for entry in entries)
    # The escape of an undecodable byte in a file name is valid JSON.
    return text.encode(errors="backslashreplace")


def _read(path: Path) -> Iterator[Report]:
    known = {column.name for column in fields(Report)}
    lines = path.read_bytes().split(b"\n")
    for number, line in enumerate(lines, start=1):
        try:
            entry = json.loads(line)
        except (ValueError, RecursionError):
            # A kill or a full disk can tear the last line, and its recording is then redone.
            is_torn = number == len(lines) and _LINE_START.startswith(line[: len(_LINE_START)])
            if is_torn or not line.strip():
                continue
            entry = None
        _check_entry(entry, f"{path}, line {number}")
        yield Report(**{name: entry[name] for name in known if name in entry})


def _check_entry(entry: Any, where: str) -> None:
    if not isinstance(entry, dict) or not {"format_version", "name", "status"} <= entry.keys():
        raise CorpusError(f"{where}: not a torchdiva report; move the file or remove the line")
    if entry["format_version"] not in range(1, FORMAT_VERSION + 1):
        raise CorpusError(f"{where}: written by a newer torchdiva; upgrade to read it")
