"""A run from start to end: plan, extract, account."""

import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from torchdiva.corpus.errors import CorpusError, first_line
from torchdiva.corpus.extracting import Extractor
from torchdiva.corpus.finding.contents import recall_contents
from torchdiva.corpus.finding.inputs import Inputs, find_inputs, find_meetings, find_wholes
from torchdiva.corpus.finding.kaldi import check_listable
from torchdiva.corpus.finding.meetings import Meeting
from torchdiva.corpus.planning.collisions import (
    check_is_ours,
    check_outputs,
    check_rttm_outputs,
    identity,
)
from torchdiva.corpus.planning.meetings import divide_meetings
from torchdiva.corpus.planning.memory import Budget
from torchdiva.corpus.planning.plan import WorkPlan, make_plan
from torchdiva.corpus.planning.request import Request
from torchdiva.corpus.planning.tasks import Task, share_of
from torchdiva.corpus.report import Report, append_reports, merge_reports
from torchdiva.corpus.running.console import Console, count
from torchdiva.corpus.running.diarizing import Diarization
from torchdiva.corpus.running.lock import locked
from torchdiva.corpus.running.pipeline import Pipeline
from torchdiva.corpus.running.processes import Process
from torchdiva.corpus.writing.leftovers import find_leftovers, remove_leftovers
from torchdiva.corpus.writing.lists import FolderLists
from torchdiva.corpus.writing.tracks import Tracks, check_tracks
from torchdiva.io.audio.base import AudioError
from torchdiva.nn.layer import FastDIVA


def run_job(request: Request, process: Process) -> list[Report]:
    with _Job(request, process) as job:
        failed = set[str]()
        if request.diarize:
            wholes = process.on_first(job.prepare_diarization)
            failed = failed.union(*process.on_each(lambda: job.diarize(wholes)))
        tasks = process.on_first(lambda: job.prepare(failed))
        shares = process.on_each(lambda: job.work(tasks))
        return process.on_first(lambda: job.finish([r for share in shares for r in share]))


@contextmanager
def _refusing() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise CorpusError(first_line(error)) from error


class _Job(ExitStack):
    """One process's part in a run. Only the first process prepares and finishes."""

    _lists: FolderLists

    def __init__(self, request: Request, process: Process) -> None:
        super().__init__()
        self._request, self._process, self._started = request, process, time.monotonic()
        self._console = Console(quiet=request.quiet or process.rank > 0)
        self._joiner = request.joiner(self._console.note, self._console.warn)
        self._budget = Budget(request, process.device)
        self._inputs, self._plan, self._reports = Inputs(), WorkPlan(), list[Report]()
        self._earlier, self._wholes = list[Report](), Inputs()
        self._recording = threading.Lock()
        self._diarization = Diarization(request, self._console, self._record)

    def prepare_diarization(self) -> list[Task]:
        request = self._request
        with _refusing():
            self._wholes = wholes = find_wholes(request.inputs, request.output, self._joiner)
        wholes.recordings = self._joiner.sessions(wholes.recordings)
        check_rttm_outputs(wholes, request)
        check_listable(request.folder)
        self.enter_context(locked(request.folder))
        self._resume()
        self._lists.check_turn_tables()
        if tasks := self._diarization.plan(wholes.recordings):
            for task in tasks if request.plot and not request.overwrite else ():
                check_is_ours(request.folder / request.picture_name(task.recording))
            self._console.note(f"Finding who speaks when in {count(len(tasks), 'recording')}")
        return tasks

    def diarize(self, tasks: list[Task]) -> set[str]:
        """Returns the recordings that have failed in this process."""
        process = self._process
        self._diarization.run(share_of(tasks, process.rank, process.world_size), process.device)
        return {report.name for report in self._reports}

    def prepare(self, undiarized: set[str]) -> list[Task]:
        request, process = self._request, self._process
        with _refusing():
            backend = FastDIVA(backend=request.settings.backend).backend_for(process.device)
            self._inputs = self._find(undiarized)
        check_outputs(self._inputs, request)
        if not request.is_file:
            if not request.diarize:
                self.enter_context(locked(request.folder))
            self._resume()
            for listing in self._inputs.lists:
                self._lists.check(listing)
        self._plan = plan = make_plan(self._inputs, request, self._budget, self._earlier)
        pending = {turn.recording.name for task in plan.tasks for turn in task.turns}
        for meeting in () if request.overwrite else self._inputs.meetings:
            check_tracks(meeting, pending, request)
        if plan.restamped:
            append_reports(request.folder, process.rank, plan.restamped)
        for remark in self._inputs.remarks:
            self._console.note(remark)
        self._console.announce_plan(plan, request)
        self._record(*plan.refused)
        if plan.tasks and request.settings.encoding != "pcm16" and self._writes_for_kaldi():
            self._console.note("Kaldi's own tools read only 16-bit WAV, as from --encoding pcm16")
        if plan.tasks:
            amount = count(len(plan.tasks), "recording")
            if turns := sum(len(task.turns) for task in plan.tasks):
                amount = f"{count(turns, 'turn')} of {amount}"
            self._console.note(f"Extracting {amount} on {process.place} with the {backend} kernels")
        if plan.tasks and backend == "fused":
            self.enter_context(self._console.announcing_compilation())
        return divide_meetings(plan.tasks, process.world_size)

    def work(self, tasks: list[Task]) -> list[Report]:
        share = share_of(tasks, self._process.rank, self._process.world_size)
        batches = list(self._budget.batches(task for task in share if task.is_short))
        extractor = Extractor(
            self._request.settings,
            self._process.device,
            enrollment=self._request.enrollment,
            chooses_reference=self._request.chooses_reference,
            calls=len(batches) + sum(len(task.windows) for task in share if not task.is_short),
        )
        with self._console.progress(sum(task.seconds for task in share)) as advance:
            pipeline = Pipeline(self._request, extractor, self._record, advance)
            pipeline.run(share, batches, self._budget)
        return self._reports

    def finish(self, recorded: list[Report]) -> list[Report]:
        request = self._request
        reports = sorted(recorded + self._plan.skipped, key=lambda report: report.name)
        if not request.is_file:
            finished = {report.name: report for report in reports if report.status != "failed"}
            silent = self._silent_meetings(reports)
            others = self._of_other_runs(silent) if self._inputs.lists else {}
            outdated = self._clear_leftovers(finished, silent) | self._mended(reports)
            merge_reports(request.folder, without=outdated)
            for listing in self._inputs.lists:
                self._lists.answer(listing, finished, others, self._console.warn)
            for meeting in self._inputs.meetings:
                self._assemble(meeting, finished)
        self._console.announce_summary(reports, time.monotonic() - self._started, request)
        return reports

    def _resume(self) -> None:
        folder = self._request.folder
        self._earlier = merge_reports(folder)
        self._lists = FolderLists(folder, self._earlier, overwrite=self._request.overwrite)
        recall_contents(self._earlier)
        self._joiner.save()

    def _find(self, undiarized: set[str]) -> Inputs:
        if self._request.diarize:
            return self._diarization.find_meetings(self._wholes, undiarized)
        paths, output, turns = self._request.inputs, self._request.output, self._request.turns
        if turns is None:
            return find_inputs(paths, output, self._joiner, to_one_file=self._request.is_file)
        wholes = find_wholes(paths, output, self._joiner)
        return find_meetings(wholes, turns, self._joiner, self._console.warn)

    def _writes_for_kaldi(self) -> bool:
        request = self._request
        names = (name for listing in self._inputs.lists for name in listing.claims(request.folder))
        has_list = not request.is_file and any(name.endswith(".scp") for name in names)
        return has_list and request.is_for_user

    def _silent_meetings(self, reports: list[Report]) -> list[Meeting]:
        """The recordings in which diarisation found nobody."""
        heard = {m.recording.name for m in self._inputs.meetings} | {r.name for r in reports}
        return [Meeting(whole, []) for whole in self._wholes.recordings if whole.name not in heard]

    def _of_other_runs(self, silent: list[Meeting]) -> dict[str, Report]:
        """The finished recordings and turns in the folder that this run is not about."""
        inputs, folder = self._inputs, self._request.folder
        leftovers = find_leftovers(self._earlier, inputs.meetings + silent, inputs)
        own = {each.name for each in inputs.recordings} | {r.name for _, r in leftovers}
        others = (r for r in self._earlier if r.outputs and r.name not in own)
        return {r.name: r for r in others if all(identity(folder / name) for name in r.outputs)}

    def _clear_leftovers(self, finished: dict[str, Report], silent: list[Meeting]) -> set[str]:
        """Remove the turns that new ones have replaced. Returns the reports that are outdated."""
        request, inputs = self._request, self._inputs
        redone = [m for m in inputs.meetings if any(turn.name in finished for turn in m.turns)]
        leftovers = list(find_leftovers(self._earlier, redone + silent, inputs))
        if leftovers and request.overwrite:
            remove_leftovers(leftovers, inputs, request)
        outdated = {r.name for _, r in leftovers if request.overwrite or r.status == "failed"}
        if number := sum(report.status != "failed" for _, report in leftovers):
            turns = f"{count(number, 'turn')} that the turn file no longer has"
            if request.overwrite:
                self._console.note(f"Removed {turns}")
            else:
                self._console.warn(f"{request.folder} holds {turns}; --overwrite removes them")
        return outdated

    def _mended(self, reports: list[Report]) -> set[str]:
        """The bad lines and the undiarised recordings of earlier runs that no longer fail."""
        files = set(map(str, self._inputs.files))
        wholes = {whole.name for whole in self._wholes.recordings}
        failed = {r.name for r in self._earlier if r.status == "failed"} - {r.name for r in reports}
        return {name for name in failed if name in wholes or name.rpartition(", ")[0] in files}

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

    def _record(self, *reports: Report) -> None:
        with self._recording:
            for report in reports:
                self._console.announce_outcome(report, self._request)
            if reports and not self._request.is_file:
                append_reports(self._request.folder, self._process.rank, reports)
            self._reports += reports
