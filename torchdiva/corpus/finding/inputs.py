"""Telling the kinds of input apart, and collecting their recordings."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torchdiva.corpus.errors import CorpusError
from torchdiva.corpus.finding.arrays import sessions_by_name
from torchdiva.corpus.finding.channel_files import as_one_recording, group_channels
from torchdiva.corpus.finding.folders import holds_audio, scan_folder
from torchdiva.corpus.finding.joining import Joiner
from torchdiva.corpus.finding.kaldi import KaldiList
from torchdiva.corpus.finding.lists import (
    LHOTSE_SUFFIXES,
    Listing,
    Warn,
    format_suffix,
    require_lhotse,
)
from torchdiva.corpus.finding.meetings import Meeting, TurnList, match_recordings
from torchdiva.corpus.finding.recording import InputRecording
from torchdiva.corpus.turn_files.formats import read_turns
from torchdiva.io.textfiles import is_file


@dataclass
class Inputs:
    """What is to be extracted, the lists to answer, and all `files` that must not be replaced.

    With turns, those are the `recordings`, and `meetings` tells which belong together.
    """

    recordings: list[InputRecording] = field(default_factory=list)
    lists: list[Listing] = field(default_factory=list)
    meetings: list[Meeting] = field(default_factory=list)
    files: list[Path] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)


def find_inputs(
    paths: Sequence[Path], output: Path, joiner: Joiner, *, to_one_file: bool
) -> Inputs:
    if to_one_file and (recording := as_one_recording(paths)):
        return Inputs(joiner.channels(recording), files=recording.paths)
    paths = [
        path / "wav.scp" if is_file(path / "wav.scp") and not holds_audio(path, output) else path
        for path in paths
    ]
    inputs = _collect(paths, output, joiner, lambda listing: listing.recordings)
    if to_one_file:
        inputs.recordings = joiner.sessions(inputs.recordings)
    for path in paths:
        listed = path / "wav.scp" if path.is_dir() else path
        segments = listed.parent / "segments"
        if format_suffix(listed) == ".scp" and is_file(listed) and is_file(segments):
            inputs.remarks.append(f"{segments} is not used; --turns extracts each of its turns")
    return inputs


def find_wholes(paths: Sequence[Path], output: Path, joiner: Joiner) -> Inputs:
    """The recordings that turns count their time in."""
    paths = [path / "wav.scp" if is_file(path / "wav.scp") else path for path in paths]
    return _collect(paths, output, joiner, lambda listing: listing.whole_recordings())


def find_meetings(wholes: Inputs, turns: Path, joiner: Joiner, warn: Warn) -> Inputs:
    """`turns` is a file, or a folder of RTTM files."""
    sessions = [name for name, _ in sessions_by_name(wholes.recordings)]
    files = sorted(turns.rglob("[!.]*.rttm")) if turns.is_dir() else [turns]
    # Turns that name no recording are of the only one, or of the one that their file is named for.
    unnamed = sessions[0] if len(sessions) == 1 else turns.stem
    segments = [segment for file in files for segment in read_turns(file, unnamed, warn)]
    if not segments:
        raise CorpusError(f"{turns} lists no turns")
    listing = TurnList(turns, match_recordings(segments, wholes.recordings, joiner, warn))
    if is_file(turns.parent / "segments") or any(s.talker and not s.scope for s in segments):
        files += [turns.parent / "utt2spk", turns.parent / "text"]
    inputs = Inputs(listing.recordings, [listing], listing.meetings, wholes.files + files)
    used = {path for m in listing.meetings for path in (*m.recording.paths, *m.recording.left_out)}
    if idle := [whole.name for whole in wholes.recordings if not used & set(whole.paths)]:
        others = f" and {len(idle) - 1} more" * (len(idle) > 1)
        inputs.remarks.append(f"{turns} has no turns for {idle[0]}{others}")
    return inputs


def _collect(
    paths: Sequence[Path],
    output: Path,
    joiner: Joiner,
    recordings_of: Callable[[Any], list[InputRecording]],
) -> Inputs:
    inputs, files_by_folder = Inputs(), defaultdict(list)
    for path in paths:
        path.stat()  # Raises for a missing one, in the system's words.
        if path.is_dir():
            inputs.recordings += _checked(scan_folder(path, output), joiner)
        elif listing := _read_list(path):
            if not listing.recordings:
                raise CorpusError(f"{path} lists no recordings")
            inputs.lists.append(listing)
            inputs.recordings += recordings_of(listing)
        else:
            files_by_folder[path.parent].append((path.stem, path))
    for files in files_by_folder.values():
        inputs.recordings += _checked(group_channels(files), joiner)
    inputs.files = [
        *paths,
        *(
            path
            for recording in inputs.recordings
            for path in (*recording.paths, *recording.left_out)
        ),
    ]
    return inputs


def _checked(recordings: list[InputRecording], joiner: Joiner) -> list[InputRecording]:
    return [take for recording in recordings for take in joiner.channels(recording)]


def _read_list(path: Path) -> Listing | None:
    if format_suffix(path) not in LHOTSE_SUFFIXES:
        return KaldiList(path) if format_suffix(path) == ".scp" else None
    require_lhotse(path)
    from torchdiva.corpus.finding.lhotse import LhotseList

    return LhotseList(path)
