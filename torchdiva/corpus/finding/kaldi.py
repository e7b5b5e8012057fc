"""Kaldi's wav.scp: an id and a path on each line."""

import re
from collections.abc import Mapping
from pathlib import Path

from torchdiva.audio.atomic import write_atomically
from torchdiva.audio.reading import AUDIO_SUFFIXES
from torchdiva.corpus.errors import CorpusError
from torchdiva.corpus.finding.channel_files import group_channels
from torchdiva.corpus.finding.lists import PIPELINE_ADVICE, Warn, output_ids
from torchdiva.corpus.finding.recording import Recording, Track
from torchdiva.corpus.report import Report
from torchdiva.textfiles import is_file, locate, numbered_lines, read_text


class KaldiList:
    def __init__(self, path: Path) -> None:
        self.path = path
        lines = numbered_lines(read_text(path))
        entries = [self._parse(line, f"{path}, line {number}") for number, line in lines]
        entries = [entry for entry in entries if not _is_comment(entry)]
        self.recordings = group_channels(
            (entry.name, entry.paths[0]) for entry in entries if len(entry.tracks) == 1
        )
        self.recordings += [entry for entry in entries if len(entry.tracks) != 1]

    def whole_recordings(self) -> list[Recording]:
        return self.recordings

    def claims(self, folder: Path) -> list[str]:
        check_listable(folder)
        return [self.path.name]

    def answer(self, finished: Mapping[str, Report], folder: Path, warn: Warn) -> None:
        outputs = (output_ids(finished.get(each.name), folder) for each in self.recordings)
        write_table(folder / self.path.name, dict(pair for o in outputs for pair in o.items()))

    def _parse(self, line: str, where: str) -> Recording:
        key = line.split()[0]
        value = re.sub(r"""^(["'])(.*)\1$""", r"\2", line.removeprefix(key).strip())
        if problem := _why_not_a_file(value):
            return Recording(key, problem=f"{where} {problem}")
        # One path, which may hold spaces, or one path per channel as ESPnet lists them.
        whole = locate(value, self.path)
        parts = [locate(part, self.path) for part in value.split()]
        if is_file(whole) or len(parts) <= 1 or not is_file(parts[0]):
            return Recording(key, (Track(whole),))
        return Recording(key, tuple(Track(path, (number,)) for number, path in enumerate(parts)))


def check_listable(folder: Path) -> None:
    if {"\n", "\r"} & set(str(folder.absolute())):
        raise CorpusError(f"a wav.scp cannot list {folder.absolute()}: it has a line break")


def write_table(path: Path, table: Mapping[str, object]) -> None:
    lines = (f"{key} {table[key]}\n" for key in sorted(table))
    write_atomically(path, "".join(lines).encode(errors="surrogateescape"))


def _is_comment(entry: Recording) -> bool:
    """An id may start with # as well, and is then followed by audio."""
    if not entry.name.startswith("#"):
        return False
    has_audio = any(is_file(p) or p.suffix.lower() in AUDIO_SUFFIXES for p in entry.paths)
    return not (entry.name.strip("#") and has_audio)


def _why_not_a_file(value: str) -> str | None:
    if not value:
        return "has an id but no path"
    if value.endswith("|") or value.startswith("|"):
        return PIPELINE_ADVICE
    if re.search(r"\.ark:\d+$", value):
        return "points into a Kaldi archive; copy its audio to files with wav-copy first"
    return None
