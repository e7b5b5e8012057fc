"""The public call, which checks its arguments and starts the job in each process."""

import os
from collections.abc import Iterable
from functools import partial
from pathlib import Path

from torchdiva._utils import options
from torchdiva.corpus import CorpusError, Settings
from torchdiva.corpus.planning.request import Request, locate_turns
from torchdiva.corpus.running.processes import launch
from torchdiva.corpus.settings import chooser, file_digests
from torchdiva.transcription.formats import FORMATS
from torchdiva.transcription.job import run_transcription
from torchdiva.transcription.mono import mono_turns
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
    check_speech: bool = True,
    settings: Settings | None = None,
    device: str = "auto",
    memory: float | None = None,
    overwrite: bool = False,
    quiet: bool = False,
) -> list[Transcript]:
    """Write NAME.json (SegLST), NAME.srt and NAME.txt for each recording of `inputs`.

    The processes that torchrun or srun start share the recordings.

    Args:
        inputs: As for `torchdiva.corpus.extract`, like `device`, `memory` and `quiet`.
        output: A folder. The audio of each turn goes to `turns` within it.
        recognizer: A Whisper or CTC model, by its name on Hugging Face or its folder.
        language: Such as "de", "deu" or "German". None is the checkpoint's own, or else detected.
        turns: A file that tells who speaks when. None finds that out from the array.
        num_talkers: Without `turns`, how many speak in each recording, if that is known.
        check_speech: Recognise only where a voice activity model finds speech. Without that, a
            distant whisper is not missed, but noise may get words.
        settings: How the turns are extracted. The default is the pretrained, dereverberating model.
            With an `enrollment`, or a model that has a pilot, only that talker is transcribed.
        overwrite: Redo what an earlier run finished, and replace transcripts that were edited.

    Returns:
        A transcript for each recording, by name. One that fails does not stop the others.

    Raises:
        CorpusError: The run was refused before any work, or the recogniser cannot be had.
    """
    paths = [Path(p) for p in ([inputs] if isinstance(inputs, str | os.PathLike) else inputs)]
    if turns is not None and num_talkers is not None:
        raise ValueError("Expected --turns or --num-talkers, which helps to find them, found both")
    folder = Path(output)
    # Wrong paths are reported before a download, and a wrong model before the extraction.
    _check_paths(paths if turns is None else [*paths, Path(turns)], folder)
    settings = settings or Settings(model="pretrained", dereverberate=True)
    if (name := chooser(settings)) and num_talkers is not None:
        raise ValueError(f"Expected no --num-talkers with {name}, which keeps one talker")
    request = Request(
        inputs=paths,
        output=folder / TURNS_FOLDER,
        settings=settings,
        turns=locate_turns(turns),
        diarize=turns is None and not name,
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
    job = partial(run_transcription, request, folder, os.fspath(recognizer), language, check_speech)
    return launch(job, device, None, None)


def _check_paths(inputs: list[Path], folder: Path) -> None:
    for path in inputs:
        path.stat()  # Raises for a missing one, in the system's words.
    if not folder.is_dir() and (folder.exists() or folder.suffix.lower() in FORMATS):
        raise CorpusError(f"cannot write to {folder}: name a folder, which gets all three formats")
