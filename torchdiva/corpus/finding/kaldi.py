"""Kaldi's data folders: wav.scp, with an id and a path on each line, and the tables beside it."""

import re
from collections import defaultdict
from collections.abc import Container, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from torchdiva.corpus.errors import CorpusError
from torchdiva.corpus.finding.channel_files import group_channels, without_channel
from torchdiva.corpus.finding.lists import (
    PIPELINE_ADVICE,
    Outcome,
    Warn,
    by_output_id,
    is_output,
    output_ids,
    read_leniently,
)
from torchdiva.corpus.finding.recording import InputRecording, Track
from torchdiva.corpus.report import Report
from torchdiva.io.audio.reading import AUDIO_SUFFIXES
from torchdiva.io.textfiles import is_file, locate, numbered_lines, read_text

TURN_TABLES = ("wav.scp", "utt2spk", "spk2utt")
TABLES = (*TURN_TABLES, "segments", "text")

# What may join a talker to an id. Each sorts before the one that precedes it here.
_SEPARATORS = "-+#!"


class KaldiEntry(NamedTuple):
    """An utterance in the `output` with that id, at these `times` unless it is all of it."""

    talker: str
    text: str | None
    output: str
    times: tuple[str, ...] = ()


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

    def answer(self, outcome: Outcome, warn: Warn) -> dict[str, bytes]:
        name, folder, finished = self.path.name, outcome.folder, outcome.finished
        outputs = (output_ids(finished.get(each.name), folder) for each in self.recordings)
        paths = {key: path for each in outputs for key, path in each.items()}
        paths |= {key: output_path(key, folder) for key in _still_listed(name, outcome, warn)}
        if not self._tables:
            return {name: _encode(paths)}
        utterances = earlier_utterances(outcome, warn) | dict(self._utterances(finished, warn))
        tables = data_folder(utterances, self._tables, outcome, warn)
        return tables | {name: _encode(paths)}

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
                utterance = KaldiEntry(talker, texts.get(key), output, tuple(times))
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


def earlier_utterances(outcome: Outcome, warn: Warn) -> dict[str, KaldiEntry]:
    """Those of other runs that the folder lists, under the ids that they had before `sortable`."""
    if not (listed := _still_listed("wav.scp", outcome, warn)):
        return {}
    talkers, texts, segments = (
        read_table(outcome.folder / name, warn) for name in ("utt2spk", "text", "segments")
    )
    outputs, utterances = {key: output for output, key in listed.items()}, {}
    for key, talker in talkers.items():
        source, *times = segments.get(key, key).split()[:3] or [key]
        if output := outputs.get(source):
            entry = KaldiEntry(talker, texts.get(key), output, tuple(times))
            utterances[output if key == source else key] = entry
    return utterances


def data_folder(
    utterances: Mapping[str, KaldiEntry], names: list[str], outcome: Outcome, warn: Warn
) -> dict[str, bytes]:
    """The tables of these `names`, and those that other runs need. All have the same ids."""
    folder, others = outcome.folder, by_output_id(outcome.others)
    if any(utterance.output in others for utterance in utterances.values()):
        names = [*names, *(name for name in TABLES if name in outcome.spare)]
    spoken = defaultdict(list)
    for key in sorted(utterances):
        spoken[utterances[key].talker].append(key)
    sources = {key: u.output if u.times else key for key, u in utterances.items()}
    tables: dict[str, Mapping[str, object]] = {
        "wav.scp": {sources[k]: output_path(u.output, folder) for k, u in utterances.items()},
        # An end of -1 is that of the file.
        "segments": {
            k: " ".join([sources[k], *(u.times or ("0", "-1"))]) for k, u in utterances.items()
        },
        "utt2spk": {key: utterance.talker for key, utterance in utterances.items()},
        "spk2utt": {talker: " ".join(keys) for talker, keys in spoken.items()},
        "text": {key: utterance.text or "" for key, utterance in utterances.items()},
    }
    transcribed = read_table(folder / "text", warn) if "text" not in names else {}
    if transcribed and transcribed.keys() != utterances.keys():
        warn(f"{folder / 'text'} is left from other turns; delete it, or Kaldi refuses the folder")
    return {name: _encode(tables[name]) for name in names}


def follows_from(path: Path, reports: Mapping[str, Report]) -> bool:
    """Whether a table holds nothing that these reports do not tell."""
    outputs, table = by_output_id(reports), read_table(path, lambda _: None)
    if path.suffix.lower() == ".scp":
        return all(_output_at(key, value, outputs) for key, value in table.items())
    if path.name not in ("utt2spk", "spk2utt"):
        return False
    files = read_table(path.with_name("wav.scp"), lambda _: None)
    pairs = [(key, value) for key, values in table.items() for value in values.split() or [""]]
    for key, talker in pairs if path.name == "utt2spk" else (pair[::-1] for pair in pairs):
        output = _output_at(key, files.get(key, ""), outputs)
        label = output and outputs[output].talker
        if not (label and f"-{talker}".endswith(f"-{label}")):
            return False
    return True


def output_path(key: str, folder: Path) -> Path:
    return folder.absolute() / f"{key}.wav"


def _still_listed(name: str, outcome: Outcome, warn: Warn) -> dict[str, str]:
    """The outputs of other runs that the folder's list has, and their ids in it."""
    others = by_output_id(outcome.others)
    table = read_table(outcome.folder / name, warn) if others else {}
    return {found: key for key, path in table.items() if (found := _output_at(key, path, others))}


def _output_at(key: str, path: str, outputs: Container[str]) -> str | None:
    """The output that a line of wav.scp is for. Its id there may have its talker in front."""
    ids = [key, *(key[n + 1 :] for n, sign in enumerate(key) if sign in _SEPARATORS)]
    return next((each for each in ids if each in outputs and is_output(path, each)), None)


def _encode(table: Mapping[str, object]) -> bytes:
    return "".join(f"{key} {table[key]}\n" for key in sorted(table)).encode(
        errors="surrogateescape"
    )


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
