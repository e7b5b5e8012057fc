"""The recordings of a JSON Lines list or of lhotse's cuts."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from torchdiva.corpus.finding.lists import format_suffix, require_lhotse
from torchdiva.corpus.finding.recording import InputRecording
from torchdiva.io.textfiles import locate, numbered_lines, parse_json, read_text
from torchdiva.training.manifest import read_manifest
from torchdiva.training.recordings import Recording

# Why each of the named items cannot be used.
Problems = dict[str, str]
# The custom fields of a cut that may hold the clean speech.
TARGET_FIELDS = ("target_recording", "target", "clean")
# A supervision may reach beyond its cut by so many seconds of rounding.
_SLACK_SECONDS = 0.01


def read_list(path: Path, problems: Problems) -> list[Recording]:
    if not path.is_file():
        raise ValueError(f"Expected a list of recordings in {path}, found no such file.")
    if not _is_lhotse(path):
        return read_manifest(path, problems)
    require_lhotse(path)
    from torchdiva.corpus.finding.lhotse import LhotseList

    listed, recordings = LhotseList(path), []
    for cut, found in zip(listed.items, listed.recordings, strict=True):
        try:
            recordings += [*_stretches(cut, found, path)]
        except ValueError as error:
            problems[found.name] = str(error)
    return recordings


def _is_lhotse(path: Path) -> bool:
    if format_suffix(path) in (".yaml", ".yml"):
        return True
    _, first = next(iter(numbered_lines(read_text(path))), (0, ""))
    try:
        fields = parse_json(first)
    except ValueError:  # A JSON document of many lines.
        return first.startswith("[")
    return isinstance(fields, list) or (
        isinstance(fields, dict)
        and "mixture" not in fields
        and bool(fields.keys() & {"type", "sources"})
    )


def _stretches(cut: Any, found: InputRecording, path: Path) -> Iterator[Recording]:
    """One for each supervision, or else the whole cut."""
    if found.problem or found.duration is None:
        raise ValueError(found.problem or "it is a recording, and only a cut has transcripts")
    if len({segment.speaker for segment in cut.supervisions}) > 1:
        raise ValueError("it has several talkers; keep the supervisions of the wanted one")
    numbers = [number for track in found.tracks for number in track.numbers or ()]
    # A cut of one channel only says where its supervisions were heard.
    wanted = found.channels if found.channels and len(found.channels) > 1 else sorted(numbers)
    channels, targets = [numbers.index(number) for number in wanted], _targets(cut, path)

    spans = [(one.start, one.duration, one.text or "") for one in cut.supervisions]
    for place, (start, seconds, text) in enumerate(spans or [(0, found.duration, "")], start=1):
        if start < -_SLACK_SECONDS or start + seconds > found.duration + _SLACK_SECONDS:
            raise ValueError("a supervision reaches beyond it, so its words are not all heard")
        name = found.name if len(spans) < 2 else f"{found.name}-{place}"
        offset, text = max(found.start + start, 0), " ".join(text.split())
        yield Recording(name, found.paths, targets, text, offset, seconds, channels)


def _targets(cut: Any, path: Path) -> list[Path]:
    custom = cut.custom or {}
    for field in TARGET_FIELDS:
        if sources := getattr(custom.get(field), "sources", None):
            if sources[0].type != "file" or custom.get(f"{field}_unaligned"):
                raise ValueError(f"its {field} is not a file that runs beside its recording")
            return [locate(sources[0].source, path)]
    return []
