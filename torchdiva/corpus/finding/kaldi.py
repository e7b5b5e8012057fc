"""Kaldi's data folders: wav.scp, with an id and a path on each line, and the tables beside it."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from torchdiva.corpus.errors import CorpusError
from torchdiva.corpus.finding.channel_files import group_channels, without_channel
from torchdiva.corpus.finding.lists import PIPELINE_ADVICE, Warn, output_ids, read_leniently
from torchdiva.corpus.finding.recording import InputRecording, Track
from torchdiva.corpus.report import Report
from torchdiva.io.audio.atomic import write_atomically
from torchdiva.io.audio.reading import AUDIO_SUFFIXES
from torchdiva.io.textfiles import is_file, locate, numbered_lines, read_text

# What may join a talker to an id. Each sorts before the one that precedes it here.
_SEPARATORS = "-+#!"


class KaldiEntry(NamedTuple):
    """`source` is its line of wav.scp or of segments, after the id."""

    talker: str
    text: str | None
    source: str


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

    def whole_recordings(self) -> list[InputRecording]:
        return self.recordings

    def claims(self, folder: Path) -> list[str]:
        check_listable(folder)
        return [self.path.name, *self._tables]

    def answer(self, finished: Mapping[str, Report], folder: Path, warn: Warn) -> None:
        outputs = (output_ids(finished.get(each.name), folder) for each in self.recordings)
        write_table(folder / self.path.name, dict(pair for o in outputs for pair in o.items()))
        if self._tables:
            write_utterances(folder, dict(self._utterances(finished, warn)), self._tables, warn)

    @property
    def _tables(self) -> list[str]:
        """What else the output needs to be a data folder, if the input is one."""
        if self.path.name != "wav.scp" or not is_file(self.path.with_name("utt2spk")):
            return []
        optional = (name for name in ("segments", "text") if is_file(self.path.with_name(name)))
        return ["utt2spk", "spk2utt", *optional]

    def _utterances(
        self, finished: Mapping[str, Report], warn: Warn
    ) -> Iterator[tuple[str, KaldiEntry]]:
        """Those of the data folder, moved from each channel's id to that of its output."""
        talkers, texts, segments = (
            read_table(self.path.with_name(name), warn) for name in ("utt2spk", "text", "segments")
        )
        for key, talker in talkers.items():
            listed, *times = segments.get(key, key).split()[:3] or [key]
            report = finished.get(listed) or finished.get(without_channel(listed))
            for output in output_ids(report, Path()):
                source_tag = output.removeprefix(report.name if report else "")
                utterance = KaldiEntry(talker, texts.get(key), " ".join([output, *times]))
                yield key + source_tag if segments else output, utterance

    def _parse(self, line: str, where: str) -> InputRecording:
        key = line.split()[0]
        value = re.sub(r"""^(["'])(.*)\1$""", r"\2", line.removeprefix(key).strip())
        if problem := _why_not_a_file(value):
            return InputRecording(key, problem=f"{where} {problem}")
        # One path, which may hold spaces, or one path per channel as ESPnet lists them.
        whole = locate(value, self.path)
        parts = [locate(part, self.path) for part in value.split()]
        if is_file(whole) or len(parts) <= 1 or not is_file(parts[0]):
            return InputRecording(key, (Track(whole),))
        return InputRecording(
            key, tuple(Track(path, (number,)) for number, path in enumerate(parts))
        )


def check_listable(folder: Path) -> None:
    if {"\n", "\r"} & set(str(folder.absolute())):
        raise CorpusError(f"a wav.scp cannot list {folder.absolute()}: it has a line break")


def read_table(path: Path, warn: Warn) -> dict[str, str]:
    """What follows the id on each line of a table, if there is one."""
    lines = numbered_lines(read_leniently(path, warn)) if is_file(path) else []
    return {key: "".join(rest) for key, *rest in (line.split(maxsplit=1) for _, line in lines)}


def sortable(utterances: dict[str, KaldiEntry]) -> dict[str, KaldiEntry]:
    """Kaldi demands that ids sort as their talkers do. If not, each id gets its talker in front."""
    renamed = utterances
    for separator in _SEPARATORS:
        talkers = [renamed[key].talker for key in sorted(renamed)]
        if talkers == sorted(talkers):
            break
        renamed = {u.talker + separator + key: u for key, u in utterances.items()}
    return renamed


def write_utterances(
    folder: Path, utterances: Mapping[str, KaldiEntry], names: list[str], warn: Warn
) -> None:
    """Write the tables of these `names`. Kaldi demands the same ids in all of them."""
    spoken = defaultdict(list)
    for key in sorted(utterances):
        spoken[utterances[key].talker].append(key)
    sources = {key: utterance.source for key, utterance in utterances.items()}
    tables = {
        "wav.scp": sources,
        "segments": sources,
        "utt2spk": {key: utterance.talker for key, utterance in utterances.items()},
        "spk2utt": {talker: " ".join(keys) for talker, keys in spoken.items()},
        "text": {key: utterance.text or "" for key, utterance in utterances.items()},
    }
    for name in names:
        write_table(folder / name, tables[name])
    transcribed = read_table(folder / "text", warn) if "text" not in names else {}
    if transcribed and transcribed.keys() != utterances.keys():
        warn(f"{folder / 'text'} is left from other turns; delete it, or Kaldi refuses the folder")


def write_table(path: Path, table: Mapping[str, object]) -> None:
    lines = (f"{key} {table[key]}\n" for key in sorted(table))
    write_atomically(path, "".join(lines).encode(errors="surrogateescape"))


def _is_comment(entry: InputRecording) -> bool:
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
