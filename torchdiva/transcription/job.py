"""A run from start to end: extract the turns, recognise them, and write the transcripts."""

import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path

import filelock
import torch

from torchdiva._utils import options
from torchdiva.adapters.transformers import Recognizer
from torchdiva.adapters.transformers.loading import hiding_progress_bars
from torchdiva.corpus import CorpusError, Report, Settings
from torchdiva.corpus.planning.collisions import identity
from torchdiva.corpus.planning.request import Request, locate_turns
from torchdiva.corpus.running.console import Console, count
from torchdiva.corpus.settings import file_digests
from torchdiva.transcription.extracting import extract_turns
from torchdiva.transcription.formats import FORMATS
from torchdiva.transcription.journal import Journal
from torchdiva.transcription.mono import mono_turns
from torchdiva.transcription.recognizing import TurnRecognizer
from torchdiva.transcription.transcript import Transcript

PathLike = str | os.PathLike[str]
TURNS_FOLDER = "turns"


def transcribe(
    inputs: PathLike | Iterable[PathLike],
    output: PathLike,
    *,
    recognizer: PathLike = options.RECOGNIZER,
    language: str | None = None,
    turns: PathLike | None = None,
    num_talkers: int | None = None,
    settings: Settings | None = None,
    device: str = "auto",
    memory: float | None = None,
    overwrite: bool = False,
    quiet: bool = False,
) -> list[Transcript]:
    """Write NAME.json (SegLST), NAME.srt and NAME.txt for each recording of `inputs`.

    Args:
        inputs: As for `torchdiva.corpus.extract`, like `device`, `memory` and `quiet`.
        output: A folder. The audio of each turn goes to `turns` within it.
        recognizer: A Whisper or CTC model, by its name on Hugging Face or its folder.
        language: For Whisper, such as "de" or "German". None detects it.
        turns: A file that tells who speaks when. None finds that out from the array.
        num_talkers: Without `turns`, how many speak in each recording, if that is known.
        settings: How the turns are extracted. The default is the pretrained, dereverberating model.
        overwrite: Redo what an earlier run finished, and replace transcripts that were edited.

    Returns:
        A transcript for each recording, by name. One that fails does not stop the others.

    Raises:
        CorpusError: The run was refused before any work, or the recogniser cannot be had.
    """
    paths = [Path(p) for p in ([inputs] if isinstance(inputs, str | os.PathLike) else inputs)]
    if turns is not None and num_talkers is not None:
        raise ValueError("Expected --turns or --num-talkers, which helps to find them, found both")
    folder, console = Path(output), Console(quiet=quiet)
    # Wrong paths are reported before a download, and a wrong model before the extraction.
    _check_paths(paths if turns is None else [*paths, Path(turns)], folder)
    settings = settings or Settings(model="pretrained", dereverberate=True)
    request = Request(
        inputs=paths,
        output=folder / TURNS_FOLDER,
        settings=settings,
        turns=locate_turns(turns),
        diarize=turns is None,
        num_talkers=num_talkers,
        tracks=False,
        file_digests=file_digests(settings),
        memory=memory,
        overwrite=overwrite,
        plot=False,
        quiet=quiet,
        mono_turns=mono_turns,
        is_for_user=False,
    )
    target = _choose_device(device)
    console.note(f"Loading {recognizer}")
    model = _load(recognizer, language, quiet).to(target)
    with _locked(folder):
        journal = Journal(folder)
        recordings = extract_turns(request, device)
        _check_turns_are_kept(request.turns, folder, recordings)
        turn_recognizer = TurnRecognizer(
            recognizer=model,
            model_name=os.fspath(recognizer),
            device=target,
            folder=request.output,
            journal=journal,
            overwrite=overwrite,
        )
        transcripts = list(_transcribe_all(recordings, turn_recognizer, console))
    whole = sum(not transcript.errors for transcript in transcripts)
    console.note(f"Transcribed {whole} of {count(len(transcripts), 'recording')} to {folder}")
    return transcripts


def _transcribe_all(
    recordings: dict[str, list[Report]], recognizer: TurnRecognizer, console: Console
) -> Iterator[Transcript]:
    reports = [report for own in recordings.values() for report in own]
    pending = [report for report in reports if report.outputs and recognizer.is_pending(report)]
    if pending:
        console.note(f"Recognising {count(len(pending), 'turn')} on {recognizer.device}")
    with console.progress(sum(report.duration or 0 for report in pending)) as advance:
        for name, own in recordings.items():
            transcript = recognizer.transcribe(name, [r for r in own if r.outputs], advance)
            for error in transcript.errors:
                console.error(error)
            errors = [f"{r.name}: {r.error}" for r in own if r.error] + transcript.errors
            if errors and transcript.utterances:
                console.warn(f"{name}: its transcript lacks {count(len(errors), 'turn')}")
            if transcript.utterances or not errors:
                errors += _save(transcript, recognizer.journal, recognizer.overwrite, console)
            yield replace(transcript, errors=errors)


def _save(transcript: Transcript, journal: Journal, overwrite: bool, console: Console) -> list[str]:
    """Returns why files could not be written."""
    errors = []
    for suffix, layout in FORMATS.items():
        try:
            journal.write_file(transcript.name + suffix, layout(transcript), overwrite=overwrite)
        except CorpusError as error:
            errors.append(str(error))
            console.error(str(error))
    return errors


def _check_paths(inputs: list[Path], folder: Path) -> None:
    for path in inputs:
        path.stat()  # Raises for a missing one, in the system's words.
    if not folder.is_dir() and (folder.exists() or folder.suffix.lower() in FORMATS):
        raise CorpusError(f"cannot write to {folder}: name a folder, which gets all three formats")


def _check_turns_are_kept(turns: Path | None, folder: Path, names: Iterable[str]) -> None:
    """A reference in SegLST may have the name that its transcript would get."""
    outputs = (folder / (name + suffix) for name in names for suffix in FORMATS)
    if turns is not None and identity(turns) in map(identity, outputs):
        raise CorpusError(f"a transcript would overwrite the input {turns}; name another folder")


def _choose_device(name: str) -> torch.device:
    options.check_choice("device", name)
    if name == "cuda" and not torch.cuda.is_available():
        raise CorpusError("no CUDA device is available; use --device cpu")
    return torch.device("cuda" if name != "cpu" and torch.cuda.is_available() else "cpu")


def _load(name: PathLike, language: str | None, quiet: bool) -> Recognizer:
    try:
        with hiding_progress_bars() if quiet or not sys.stderr.isatty() else nullcontext():
            return Recognizer(None, name, language=language)
    except (ImportError, OSError) as error:
        raise CorpusError(str(error)) from error


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Keep a second run out of the folder. The system frees the lock of a killed run."""
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = filelock.FileLock(folder / ".torchdiva.lock").acquire(timeout=0)
    except filelock.Timeout as error:
        raise CorpusError(f"another run is writing to {folder}") from error
    with lock:
        yield
