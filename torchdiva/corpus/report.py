"""What became of each recording, kept as JSON Lines beside the outputs."""

import os
from collections.abc import Container, Iterable
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from torchdiva.corpus.journal import Entry, Journal

FORMAT_VERSION = 1
REPORT_NAME = "report.jsonl"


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
        session: For a turn from a turn file, what that file calls the recording.
        talker: For a turn, who speaks, as in ids and lists.
        talker_name: The same as the turn file gives it, with its spaces.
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
            that the outputs lack or garble.
        trimmed: The seconds left off the end of each input that outlasted another device.
        clocks: For each input whose clock was corrected, the `offset` in seconds by which it
            started after the first device, and the `drift_ppm` by which it ran faster.
        left_out: The files of devices that could not be aligned, and were not used.
        doubts: For a turn that was found, the diariser's warnings about its recording.
        settings: The fields of `Settings` that it was extracted with.
        fingerprint: A digest of the inputs, by which a later run recognises them.
        input_digest, input_stamp: A digest of those files, and one of their sizes and times. While
            the second stays the same, a later run does not read them again.
        file_digests: The same for the `model`, `enrollment` and `mixing` settings, and the `turns`.
    """

    name: str
    status: str
    error: str | None = None
    inputs: list[str] = field(default_factory=list)
    outputs: list[str] = field(default_factory=list)
    recording: str | None = None
    session: str | None = None
    talker: str | None = None
    talker_name: str | None = None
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
    input_digest: str | None = None
    input_stamp: str | None = field(default=None, compare=False)
    file_digests: dict[str, str] = field(default_factory=dict)
    clocks: dict[str, dict[str, float]] = field(default_factory=dict)
    left_out: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(Report(**state)))  # An older pickle lacks the newer fields.


def read_reports(folder: str | os.PathLike[str]) -> list[Report]:
    """The latest report of each recording in an output folder, also during a run, by name."""
    latest = {report.name: report for report in _journal(Path(folder)).read(_as_report)}
    return [latest[name] for name in sorted(latest)]


def append_reports(folder: Path, rank: int, reports: Iterable[Report]) -> None:
    _journal(folder).append(map(vars, reports), rank)


def merge_reports(folder: Path, without: Container[str] = ()) -> list[Report]:
    """Leave one file, with one line per recording, and none for the names in `without`."""
    reports = [report for report in read_reports(folder) if report.name not in without]
    _journal(folder).rewrite(map(vars, reports))
    return reports


def _journal(folder: Path) -> Journal:
    return Journal(folder / REPORT_NAME, "report", FORMAT_VERSION)


def _as_report(entry: Entry) -> Report:
    return Report(**{f.name: entry[f.name] for f in fields(Report) if f.name in entry})
