"""Finding the recordings in a folder tree."""

import os
from collections.abc import Callable, Iterator
from pathlib import Path

from torchdiva.corpus.errors import CorpusError
from torchdiva.corpus.finding.channel_files import group_channels
from torchdiva.corpus.finding.recording import InputRecording
from torchdiva.io.audio.reading import AUDIO_SUFFIXES


def scan_folder(root: Path, output: Path) -> list[InputRecording]:
    """The recordings below `root`, named by their path within it. `output` is left out."""
    if root.resolve() == output.resolve():
        raise CorpusError(f"{output} is an input folder; write the outputs to another one")
    unreadable: list[OSError] = []
    recordings = group_channels(
        (path.relative_to(root).with_suffix("").as_posix(), path)
        for path in _audio_files(root, output, unreadable.append)
    )
    for error in unreadable:
        name = Path(error.filename).relative_to(root).as_posix() + "/"
        problem = f"cannot list {error.filename}: {error.strerror}"
        recordings.append(InputRecording(name, problem=problem))
    if not recordings:
        raise CorpusError(f"{root} holds no audio files")
    return recordings


def holds_audio(root: Path, output: Path) -> bool:
    return any(_audio_files(root, output, lambda _: None))


def _audio_files(root: Path, output: Path, on_error: Callable[[OSError], None]) -> Iterator[Path]:
    visited = {output.resolve()}
    for parent, folders, files in os.walk(root, onerror=on_error, followlinks=True):
        real = Path(parent).resolve()
        if real in visited:
            folders.clear()
            continue
        visited.add(real)
        folders[:] = _visible(folders)
        paths = (Path(parent, name) for name in _visible(files))
        yield from (path for path in paths if path.suffix.lower() in AUDIO_SUFFIXES)


def _visible(names: list[str]) -> list[str]:
    """macOS leaves a `._name.wav` that is no audio beside each file that it copies."""
    return sorted(name for name in names if not name.startswith("."))
