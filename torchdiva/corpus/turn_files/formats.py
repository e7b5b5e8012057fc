"""Telling the formats apart. People name these files freely, so their content decides."""

import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from torchdiva.corpus.errors import CorpusError
from torchdiva.corpus.finding.lists import LHOTSE_SUFFIXES, Warn, format_suffix, read_leniently
from torchdiva.corpus.turn_files import (
    labels,
    records,
    rttm,
    stm,
    subtitles,
    tables,
    textgrid,
    toolkits,
)
from torchdiva.corpus.turn_files.segment import NO_TALKER, Segment
from torchdiva.io.textfiles import is_file, numbered_lines

# Terminals and fixed-width exports leave these, and Kaldi refuses them.
_CONTROL_CODES = re.compile(r"\x1b\[[0-9;]*m|[\x00-\x08\x0e-\x1f]")
_EXPECTED = (
    "expected RTTM, STM, SegLST, WhisperX's JSON, a TextGrid, Audacity labels, a table with a "
    "header, Kaldi segments or lhotse supervisions"
)


def read_turns(path: Path, recording: str, warn: Warn) -> list[Segment]:
    """Each turn once, and none for an empty file. One that cannot be used has a `problem`.

    Turns that do not name their recording belong to `recording`.
    """
    text = _CONTROL_CODES.sub("", read_leniently(path, warn))
    segments = _without_repeats(_parse(path, text, recording, warn))
    timed = [segment for segment in segments if segment.recording_id]
    if text.strip() and not timed and (segments or format_suffix(path) != ".rttm"):
        cause = segments[0].problem if segments else _EXPECTED
        raise CorpusError(f"{path} lists no turns: {cause}")
    if timed and all(segment.problem == NO_TALKER for segment in timed):
        raise CorpusError(
            f"{path} has times but no speakers; add who speaks to each turn, or use --diarize"
        )
    return segments


def _parse(path: Path, text: str, recording: str, warn: Warn) -> Iterable[Segment]:
    suffix = format_suffix(path)
    if suffix in LHOTSE_SUFFIXES and _is_lhotse(suffix, text):
        return toolkits.read_supervisions(path, text)
    if re.match(r"\s*(\{|\[\s*[{\]])", text):
        return records.read_json(path, text, recording)
    if suffix == ".textgrid" or re.match(r'\s*File type = "ooTextFile', text):
        return textgrid.read_textgrid(path, text, recording)
    if subtitles.CUE_TIMES.search(text):
        return subtitles.read_subtitles(path, text, recording, warn)
    if suffix not in (".rttm", ".stm") and (header := tables.find_header(text)):
        return tables.read_table(path, text, header, recording, warn)
    return _parse_lines(path, text, recording, warn)


def _parse_lines(path: Path, text: str, recording: str, warn: Warn) -> Iterable[Segment]:
    """The formats that have a turn on each line, and no header."""
    suffix = format_suffix(path)
    lines = [(n, line) for n, line in numbered_lines(text) if not re.match(r";|#+(\s|$)", line)]

    def has(pattern: re.Pattern[str]) -> bool:
        return any(pattern.match(line) for _, line in lines)

    if suffix == ".stm":
        return stm.read_stm(path, lines)
    is_rttm = has(rttm.RTTM_LINE) and not has(labels.AUDACITY_LINE)
    if suffix == ".rttm" or is_rttm:
        return rttm.read_rttm(path, lines)
    is_in_data_folder = is_file(path.with_name("utt2spk")) and has(toolkits.SEGMENTS_LINE)
    if is_in_data_folder or path.name == "segments":
        return toolkits.read_segments(path, lines, warn)
    if has(labels.AUDACITY_LINE):
        return labels.read_audacity(path, lines, recording)
    if has(stm.STM_LINE):
        return stm.read_stm(path, lines)
    return toolkits.read_segments(path, lines, warn) if has(toolkits.SEGMENTS_LINE) else []


def _is_lhotse(suffix: str, text: str) -> bool:
    def has(key: str) -> bool:
        return re.search(rf'"{key}"\s*:', text) is not None

    is_yaml = not suffix.startswith(".json")
    return is_yaml or has("supervisions") or all(map(has, ("id", "recording_id", "duration")))


def _without_repeats(segments: Iterable[Segment]) -> list[Segment]:
    """A turn that is listed again with other words has the words of both."""
    turns: dict[Segment, Segment] = {}
    for segment in dict.fromkeys(segments):
        key = replace(segment, text=None) if segment.text else segment
        if earlier := turns.get(key):
            segment = replace(earlier, text=" ".join(filter(None, [earlier.text, segment.text])))
        turns[key] = segment
    return list(turns.values())
