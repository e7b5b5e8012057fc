"""A run from start to end: plan, extract, account."""

import os
import time
from collections.abc import Iterable
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import filelock

from torchdiva import options
from torchdiva.audio.base import AudioError
from torchdiva.corpus.errors import CorpusError, first_line
from torchdiva.corpus.extracting import Extractor
from torchdiva.corpus.finding.inputs import Inputs, find_inputs, find_meetings, find_wholes
from torchdiva.corpus.finding.meetings import Meeting
from torchdiva.corpus.planning.collisions import check_outputs
from torchdiva.corpus.planning.meetings import divide_meetings
from torchdiva.corpus.planning.memory import Budget
from torchdiva.corpus.planning.plan import Plan, make_plan
from torchdiva.corpus.planning.request import Request
from torchdiva.corpus.planning.tasks import Task, share_of
from torchdiva.corpus.report import Report, append_reports, merge_reports
from torchdiva.corpus.running.console import Console, count
from torchdiva.corpus.running.pipeline import Pipeline
from torchdiva.corpus.running.processes import Process, launch
from torchdiva.corpus.settings import Settings, file_digests
from torchdiva.corpus.writing.leftovers import find_leftovers, remove_leftovers
from torchdiva.corpus.writing.tracks import Tracks
from torchdiva.layer import FastDIVA
from torchdiva.textfiles import is_file

PathLike = str | os.PathLike[str]


def extract(
    inputs: PathLike | Iterable[PathLike],
    output: PathLike,
    *,
    settings: Settings | None = None,
    turns: PathLike | None = None,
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
        tracks: With `turns`, also write a track for each talker, as long as the recording.
        device: "cpu", "cuda", or "auto" for CUDA where there is one.
        devices: Processes on each node, one per GPU. Under torchrun or srun the default is
            theirs. Otherwise new processes are spawned, so a script that asks for several needs
            an `if __name__ == "__main__":` guard.
        num_nodes: Machines that run this same call on a shared file system.
        memory: The working memory of a batch or a window, in megabytes. The default is 256 for a
            batch and 1024 for a window on the CPU, and half of what is free on a GPU.
        overwrite: Redo what an earlier run finished in the output folder.
        plot: Draw spectrograms of before and after beside each output.
        quiet: Print only warnings and errors.

    Returns:
        A report per recording, by name. One that fails does not stop the others.

    Raises:
        CorpusError: The run was refused before any work, or the disk is full.
    """
    paths = [inputs] if isinstance(inputs, str | os.PathLike) else list(inputs)
    if not paths:
        raise ValueError("Expected at least one input, found none")
    options.check_choice("device", device)
    for name, value in {"devices": devices, "num_nodes": num_nodes, "memory": memory}.items():
        options.check_limit(name, value)
    if turns is not None and is_file(Path(turns, "segments")):
        turns = Path(turns, "segments")
    settings = settings or Settings()
    request = Request(
        inputs=[Path(path) for path in paths],
        output=Path(output),
        settings=settings,
        turns=None if turns is None else Path(turns),
        tracks=tracks,
        file_digests=file_digests(settings),
        memory=memory,
        overwrite=overwrite,
        plot=plot,
        quiet=quiet,
    )
    return launch(partial(_run, request), device, devices, num_nodes)


def _run(request: Request, process: Process) -> list[Report]:
    with _Job(request, process) as job:
        tasks = process.on_first(job.prepare)
        shares = process.on_each(lambda: job.work(tasks))
        return process.on_first(lambda: job.finish([r for share in shares for r in share]))


class _Job(ExitStack):
    """One process's part in a run. Only the first process prepares and finishes."""

    def __init__(self, request: Request, process: Process) -> None:
        super().__init__()
        self._request, self._process, self._started = request, process, time.monotonic()
        self._console = Console(quiet=request.quiet or process.rank > 0)
        self._budget = Budget(request, process.device)
        self._inputs, self._plan, self._reports = Inputs(), Plan(), list[Report]()
        self._earlier: list[Report] = []

    def prepare(self) -> list[Task]:
        request, device, world_size = self._request, self._process.device, self._process.world_size
        try:
            backend = FastDIVA(backend=request.settings.backend).backend_for(device)
            self._inputs = self._find()
        except ValueError as error:
            raise CorpusError(first_line(error)) from error
        check_outputs(self._inputs, request)
        if not request.is_file:
            self._lock()
            self._earlier = merge_reports(request.folder)
        self._plan = plan = make_plan(self._inputs, request, self._budget, self._earlier)
        for remark in self._inputs.remarks:
            self._console.note(remark)
        self._console.announce_plan(plan, request)
        self._record(*plan.refused)
        if plan.tasks and request.settings.encoding != "pcm16" and self._writes_for_kaldi():
            self._console.note("Kaldi's own tools read only 16-bit WAV, as from --encoding pcm16")
        if plan.tasks:
            where = device.type + (f" in {world_size} processes" if world_size > 1 else "")
            amount = count(len(plan.tasks), "recording")
            if turns := sum(len(task.turns) for task in plan.tasks):
                amount = f"{count(turns, 'turn')} of {amount}"
            self._console.note(f"Extracting {amount} on {where} with the {backend} kernels")
        if plan.tasks and backend == "fused":
            self.enter_context(self._console.announcing_compilation())
        return divide_meetings(plan.tasks, world_size)

    def work(self, tasks: list[Task]) -> list[Report]:
        share = share_of(tasks, self._process.rank, self._process.world_size)
        extractor = Extractor(self._request.settings, self._process.device)
        with self._console.progress(sum(task.seconds for task in share)) as advance:
            Pipeline(self._request, extractor, self._record, advance).run(share, self._budget)
        return self._reports

    def finish(self, recorded: list[Report]) -> list[Report]:
        request = self._request
        reports = sorted(recorded + self._plan.skipped, key=lambda report: report.name)
        if not request.is_file:
            finished = {report.name: report for report in reports if report.status != "failed"}
            merge_reports(request.folder, without=self._clear_leftovers(finished))
            for listing in self._inputs.lists:
                listing.answer(finished, request.folder, self._console.warn)
            for meeting in self._inputs.meetings:
                self._assemble(meeting, finished)
        self._console.announce_summary(reports, time.monotonic() - self._started, request)
        return reports

    def _find(self) -> Inputs:
        paths, output, turns = self._request.inputs, self._request.output, self._request.turns
        if turns is None:
            return find_inputs(paths, output, to_one_file=self._request.is_file)
        return find_meetings(find_wholes(paths, output), turns, self._console.warn)

    def _writes_for_kaldi(self) -> bool:
        folder = self._request.folder
        names = (name for listing in self._inputs.lists for name in listing.claims(folder))
        return not self._request.is_file and any(name.endswith(".scp") for name in names)

    def _clear_leftovers(self, finished: dict[str, Report]) -> set[str]:
        """Remove the turns that new ones have replaced. Returns the reports that are outdated."""
        request, inputs = self._request, self._inputs
        current = {recording.name for recording in inputs.recordings}
        bad_lines = {r.name for r in self._earlier if r.name.startswith(f"{request.turns}, ")}
        redone = [m for m in inputs.meetings if any(turn.name in finished for turn in m.turns)]
        leftovers = list(find_leftovers(self._earlier, redone, inputs))
        if leftovers and request.overwrite:
            remove_leftovers(leftovers, inputs, request)
        outdated = {r.name for _, r in leftovers if request.overwrite or r.status == "failed"}
        if number := sum(report.status != "failed" for _, report in leftovers):
            turns = f"{count(number, 'turn')} that the turn file no longer has"
            if request.overwrite:
                self._console.note(f"Removed {turns}")
            else:
                self._console.warn(f"{request.folder} holds {turns}; --overwrite removes them")
        return outdated | (bad_lines - current)

    def _assemble(self, meeting: Meeting, finished: dict[str, Report]) -> None:
        request = self._request
        if not (request.tracks or request.plot) or not any(
            t.name in finished for t in meeting.turns
        ):
            return
        try:
            tracks = Tracks(meeting, finished, request)
            if request.tracks:
                tracks.save_audio()
            if request.plot:
                tracks.save_picture()
        except AudioError as error:
            self._console.warn(f"{meeting.recording.name}: cannot put it together: {error}")

    def _lock(self) -> None:
        """Keep a second run out of the folder. The system frees the lock of a killed run."""
        folder = self._request.folder
        folder.mkdir(parents=True, exist_ok=True)
        try:
            self.enter_context(filelock.FileLock(folder / ".torchdiva.lock").acquire(timeout=0))
        except filelock.Timeout as error:
            raise CorpusError(f"another run is writing to {folder}") from error

    def _record(self, *reports: Report) -> None:
        for report in reports:
            self._console.announce_outcome(report, self._request.settings.ref_channel)
        if reports and not self._request.is_file:
            append_reports(self._request.folder, self._process.rank, reports)
        self._reports += reports
