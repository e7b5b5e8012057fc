"""The public call, which checks its arguments and starts the job in each process."""

import os
from collections.abc import Iterable
from functools import partial
from pathlib import Path

from torchdiva._utils import options
from torchdiva.corpus.planning.request import Request, locate_turns
from torchdiva.corpus.report import Report
from torchdiva.corpus.running.job import run_job
from torchdiva.corpus.running.processes import launch
from torchdiva.corpus.settings import Settings, file_digests

PathLike = str | os.PathLike[str]


def extract(
    inputs: PathLike | Iterable[PathLike],
    output: PathLike,
    *,
    settings: Settings | None = None,
    turns: PathLike | None = None,
    diarize: bool = False,
    num_talkers: int | None = None,
    tracks: bool = False,
    device: str = "auto",
    devices: int | None = None,
    num_nodes: int | None = None,
    memory: float | None = None,
    overwrite: bool = False,
    plot: bool = False,
    quiet: bool = False,
) -> list[Report]:
    """Extract the talker from each recording of `inputs`, as `torchdiva extract` does.

    Args:
        inputs: Audio files, folders, Kaldi `wav.scp` lists or lhotse manifests.
        output: A folder, or a .wav or .flac file if there is one recording.
        settings: What to extract and how. The default is `Settings()`.
        turns: Who speaks when, as RTTM or another turn file, or a folder of RTTM files. Each turn
            is then extracted to a file of its own, and has its own report.
        diarize: Find the turns from the array instead, and write them to `<recording>.rttm`.
        num_talkers: With `diarize`, how many speak in each recording, if that is known.
        tracks: With turns, also write a track for each talker, as long as the recording.
        device: "cpu", "cuda", or "auto" for CUDA where there is one.
        devices: Processes on each node, one per GPU. Under torchrun or srun the default is
            theirs. Otherwise new processes are spawned, so a script that asks for several needs
            an `if __name__ == "__main__":` guard.
        num_nodes: Machines that run this same call on a shared file system.
        memory: The working memory of a batch or a window, in megabytes. On the CPU the default is
            256 for a batch, twice that to dereverberate, and 1024 for a window. On a GPU it is half
            of what is free.
        overwrite: Redo what an earlier run finished in the output folder.
        plot: Draw spectrograms of before and after beside each output.
        quiet: Print only warnings and errors.

    Returns:
        A report per recording, by name. One that fails does not stop the others.

    Raises:
        CorpusError: The run was refused before any work, or the disk is full.
    """
    paths = [inputs] if isinstance(inputs, str | os.PathLike) else list(inputs)
    options.check_limit("devices", devices)
    options.check_limit("num_nodes", num_nodes)
    settings = settings or Settings()
    request = Request(
        inputs=[Path(path) for path in paths],
        output=Path(output),
        settings=settings,
        turns=locate_turns(turns),
        diarize=diarize,
        num_talkers=num_talkers,
        tracks=tracks,
        file_digests=file_digests(settings),
        memory=memory,
        overwrite=overwrite,
        plot=plot,
        quiet=quiet,
    )
    return launch(partial(run_job, request), device, devices, num_nodes)
