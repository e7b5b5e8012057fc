"""lhotse's recording and cut manifests. This module needs the extra."""

import gzip
import json
import re
from collections.abc import Container, Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import lhotse
import torch
import yaml
from lhotse.array import TemporalArray
from lhotse.cut import Cut, PaddingCut
from lhotse.serialization import deserialize_item

from torchdiva.corpus.errors import CorpusError, first_line
from torchdiva.corpus.finding.lists import (
    PIPELINE_ADVICE,
    Outcome,
    Warn,
    by_output_id,
    format_suffix,
    is_output,
    output_ids,
)
from torchdiva.corpus.finding.recording import InputRecording, Track
from torchdiva.corpus.report import Report
from torchdiva.io.audio.writing import write_audio
from torchdiva.io.textfiles import TextError, is_file, locate, numbered_lines, read_text

MALFORMED = (AssertionError, AttributeError, KeyError, RecursionError, TypeError, ValueError)


class LhotseList:
    def __init__(self, path: Path) -> None:
        self.path, entries = path, read_entries(path, read_text(path))
        self.items = [_deserialize(entry, where) for where, entry in entries]
        self.recordings = [self._describe(item) for item in self.items]

    def whole_recordings(self) -> list[InputRecording]:
        """Those that the cuts are cut from, each once, since turns count from their start."""
        wholes: dict[str, InputRecording] = {}
        for item, found in zip(self.items, self.recordings, strict=True):
            if isinstance(item, Cut) and not found.problem:
                channels = found.channels if len(found.channels or ()) > 1 else None
                found = InputRecording(str(item.recording_id), found.tracks, channels)
            wholes.setdefault(found.name, found)
        return list(wholes.values())

    def claims(self, folder: Path) -> list[str]:
        return [self.path.name, *(n for item in self.items for n in _to_crop(item).values())]

    def answer(self, outcome: Outcome, warn: Warn) -> dict[str, bytes]:
        folder, answers = outcome.folder, []
        for item in self.items:
            if report := outcome.finished.get(str(item.id)):
                for field, name in _to_crop(item).items():
                    self._crop(item, field, folder.absolute() / name, warn)
                outputs = output_ids(report, folder).items()
                answers += [_stand_in(item, key, path, report) for key, path in outputs]
        return manifest(self.path.name, answers, outcome)

    def _describe(self, item: Any) -> InputRecording:
        name, is_cut = str(item.id), isinstance(item, Cut)
        try:
            if problem := _why_not_files(item):
                return InputRecording(name, problem=problem)
            sources = (item.recording if is_cut else item).sources
            tracks = tuple(
                Track(locate(s.source, self.path), tuple(map(int, s.channels))) for s in sources
            )
            if not is_cut:
                return InputRecording(name, tracks)
            channels = tuple(map(int, lhotse.utils.to_list(item.channel)))
            return InputRecording(name, tracks, channels, float(item.start), float(item.duration))
        except MALFORMED as error:
            return InputRecording(name, problem=f"its entry is malformed ({first_line(error)})")

    def _crop(self, cut: Any, field: str, path: Path, warn: Warn) -> None:
        """Replace a custom recording by its stretch, since lhotse cannot give it an offset."""
        whole = cut.custom.pop(field)
        try:
            if any(source.type != "file" for source in whole.sources):
                raise ValueError("it is not in files")
            sources = [replace(s, source=str(locate(s.source, self.path))) for s in whole.sources]
            samples = replace(whole, sources=sources).load_audio(None, cut.start, cut.duration)
        except Exception as error:  # Each of lhotse's decoders raises errors of its own.
            warn(f"{cut.id}: leaving out its {field}: {first_line(error)}")
            return
        write_audio(path, torch.from_numpy(samples), whole.sampling_rate)
        shape = whole.channel_ids, whole.sampling_rate, samples.shape[1]
        cut.custom[field] = _recording(f"{cut.id}.{field}", path, *shape)


def read_entries(path: Path, text: str) -> Iterator[tuple[str, Any]]:
    """Each entry with its place. lhotse's own reader takes only clean UTF-8."""
    suffix = format_suffix(path)

    def parse(text: str, where: str) -> Any:
        try:
            return json.loads(text) if suffix.startswith(".json") else yaml.safe_load(text)
        except RecursionError:
            raise CorpusError(f"{where}: nested too deeply to be a manifest") from None
        except (ValueError, yaml.YAMLError) as error:
            cause = " ".join(str(error).split())
            raise CorpusError(f"{where}: cannot be parsed ({cause})") from error

    if suffix == ".jsonl":
        lines = ((f"{path}, line {number}", line) for number, line in numbered_lines(text))
        return ((where, parse(line, where)) for where, line in lines)
    entries = parse(text, str(path)) if text.strip() else []
    entries = entries if isinstance(entries, list) else [entries]
    return ((f"{path}, entry {number}", entry) for number, entry in enumerate(entries, start=1))


def manifest(name: str, items: Iterable[Any], outcome: Outcome) -> dict[str, bytes]:
    """The `items`, after the entries of other runs that the folder's manifest has."""
    path, others = outcome.folder / name, by_output_id(outcome.others)
    kept = [entry for entry in _stored(path) if _is_of(entry, others)] if others else []
    entries, suffix = kept + [item.to_dict() for item in items], format_suffix(path)
    if suffix == ".jsonl":
        text = "".join(json.dumps(entry) + "\n" for entry in entries)
    else:
        text = json.dumps(entries, indent=2) if suffix == ".json" else yaml.safe_dump(entries)
    is_packed = path.suffix.lower() == ".gz"
    return {name: gzip.compress(text.encode(), mtime=0) if is_packed else text.encode()}


def lists_only(path: Path, reports: Mapping[str, Report]) -> bool:
    """Whether it is a manifest of these reports' outputs."""
    entries, outputs = _stored(path), by_output_id(reports)
    return bool(entries) and all(_is_of(entry, outputs) for entry in entries)


def _stored(path: Path) -> list[Any]:
    try:
        return [entry for _, entry in read_entries(path, read_text(path))] if is_file(path) else []
    except (CorpusError, TextError):
        return []


def _is_of(entry: Any, outputs: Container[str]) -> bool:
    try:
        (source,) = entry.get("recording", entry)["sources"]
        return entry["id"] in outputs and is_output(source["source"], entry["id"])
    except MALFORMED:
        return False


def cut_for(segment: Any, path: Path, report: Report) -> Any:
    """The cut for the output of a turn, with its supervision."""
    whole = replace(segment, start=0.0, duration=report.duration)
    item = lhotse.MonoCut(report.name, max(segment.start, 0), segment.duration, 0, [whole])
    return _stand_in(item, report.name, path, report)


def _stand_in(item: Any, key: str, path: Path, report: Report) -> Any:
    """The recording or cut for one output of `item`. The report spares opening that again."""
    assert report.duration is not None
    assert report.sample_rate is not None
    channels = list(range(len(report.channels) if report.settings["scaling"] == "images" else 1))
    num_samples = round(report.duration * report.sample_rate)
    recording = _recording(key, path, channels, report.sample_rate, num_samples)
    if isinstance(item, lhotse.Recording):
        return recording
    cut, tag = recording.to_cut(), key.removeprefix(report.name)
    # The cut now starts at 0. Alignments and temporal arrays count from the recording's start.
    for segment in item.supervisions:
        alignment = segment.alignment and {
            kind: [unit.with_offset(-item.start) for unit in units]
            for kind, units in segment.alignment.items()
        }
        place = {"id": f"{segment.id}{tag}", "recording_id": key, "channel": cut.channel}
        cut.supervisions.append(replace(segment, alignment=alignment, **place))
    cut.custom = item.custom and {
        field: replace(x, start=x.start - item.start) if isinstance(x, TemporalArray) else x
        for field, x in item.custom.items()
    }
    return cut


def _recording(key: str, path: Path, channels: list[int], rate: int, num_samples: int) -> Any:
    source = lhotse.AudioSource("file", channels, str(path))
    return lhotse.Recording(key, [source], rate, num_samples, num_samples / rate)


def _to_crop(item: Any) -> dict[str, str]:
    """The custom recordings that run beside a cut's own, and the names of their stretches."""
    custom = item.custom if isinstance(item, Cut) and item.start else None
    return {
        field: f"{item.id}.{re.sub(r'[^A-Za-z0-9_]', '_', str(field))}.wav"
        for field, value in (custom or {}).items()
        if isinstance(value, lhotse.Recording) and not item.custom.get(f"{field}_unaligned")
    }


def _deserialize(entry: Any, where: str) -> Any:
    try:
        if not isinstance(entry, dict) or entry.get("id") in (None, ""):
            raise ValueError("it has no id")
        is_padding = entry.get("type") == "PaddingCut"
        item = PaddingCut.from_dict(entry) if is_padding else deserialize_item(entry)
        if not isinstance(item, lhotse.Recording | Cut):
            raise ValueError(f"it is a {type(item).__name__}")
        item.to_dict()  # What cannot be written back should fail before the work.
    except MALFORMED as error:
        raise CorpusError(f"{where}: not a lhotse recording or cut ({first_line(error)})") from None
    return item


def _why_not_files(item: Any) -> str | None:
    if isinstance(item, Cut):
        if not isinstance(item, lhotse.MonoCut | lhotse.MultiCut) or not item.has_recording:
            return f"this {type(item).__name__} has no audio file; use `CutSet.save_audios` first"
        item = item.recording
    kinds = {source.type for source in item.sources}
    if "command" in kinds:
        return f"its source {PIPELINE_ADVICE}"
    if kinds != {"file"}:
        return f"its sources are of type {sorted(map(str, kinds))}; save them as files first"
    if item.transforms:
        return "it has lhotse transforms; list the plain recording, and resample with --rate"
    return None
