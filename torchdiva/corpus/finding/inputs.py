"""Telling the kinds of input apart, and collecting their recordings."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from torchdiva.corpus.errors import CorpusError
from torchdiva.corpus.finding.channel_files import as_one_recording, group_channels
from torchdiva.corpus.finding.folders import scan_folder
from torchdiva.corpus.finding.kaldi import KaldiList
from torchdiva.corpus.finding.lists import LHOTSE_SUFFIXES, Listing, format_suffix, require_lhotse
from torchdiva.corpus.finding.recording import Recording


@dataclass
class Inputs:
    recordings: list[Recording] = field(default_factory=list)
    lists: list[Listing] = field(default_factory=list)


def find_inputs(paths: Sequence[Path], output: Path, *, to_one_file: bool) -> Inputs:
    if to_one_file and (recording := as_one_recording(paths)):
        return Inputs([recording])
    inputs, files_by_folder = Inputs(), defaultdict(list)
    for path in paths:
        path.stat()  # Raises for a missing one, in the system's words.
        if path.is_dir():
            inputs.recordings += scan_folder(path, output)
        elif listing := _read_list(path):
            inputs.lists.append(listing)
            if not listing.recordings:
                raise CorpusError(f"{path} lists no recordings")
            inputs.recordings += listing.recordings
        else:
            files_by_folder[path.parent].append((path.stem, path))
    for files in files_by_folder.values():
        inputs.recordings += group_channels(files)
    return inputs


def _read_list(path: Path) -> Listing | None:
    if format_suffix(path) not in LHOTSE_SUFFIXES:
        return KaldiList(path) if format_suffix(path) == ".scp" else None
    require_lhotse(path)
    from torchdiva.corpus.finding.lhotse import LhotseList

    return LhotseList(path)
