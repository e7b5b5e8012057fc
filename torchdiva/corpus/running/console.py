"""What a run tells the user: notes on standard output, problems and progress on standard error."""

import sys
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import groupby
from pathlib import Path
from typing import TextIO

from tqdm import tqdm

from torchdiva.corpus.planning.plan import WorkPlan
from torchdiva.corpus.planning.request import Request
from torchdiva.corpus.planning.tasks import Task
from torchdiva.corpus.reading import spell
from torchdiva.corpus.report import REPORT_NAME, Report
from torchdiva.io import geometry

# So many recordings are named for failing, and so many for losing a voice. The report has them all.
_MAX_NAMED = 10
_MAX_STRETCHES_SHOWN = 4


class Console:
    """`quiet` silences notes and progress, but never a problem."""

    def __init__(self, *, quiet: bool = False) -> None:
        self._quiet, self._said = quiet, set[tuple[str, ...]]()
        self._failures = self._removals = 0

    def note(self, message: str) -> None:
        if not self._quiet:
            _write_line(message, sys.stdout)

    def warn(self, message: str) -> None:
        _write_line(f"warning: {message}", sys.stderr)

    def error(self, message: str) -> None:
        _write_line(f"error: {message}", sys.stderr)

    def announce_plan(self, plan: WorkPlan, request: Request) -> None:
        for task in plan.tasks:
            files = {n: t.path.name for t in task.recording.tracks for n in t.numbers or ()}
            if len(task.recording.tracks) > 1:
                names = dict.fromkeys(files[number] for number in task.layout.channels)
                self.note(f"{task.recording.name}: grouped {spell(names)}")
        for change, number in _tally(plan.changes, "turn" if request.has_turns else "recording"):
            self.warn(
                f"skipping {number} finished with different settings ({change}); "
                "--overwrite redoes them"
            )
        if doubtful := list(dict.fromkeys(plan.doubtful)):
            self.warn(
                f"skipping {count(len(doubtful), 'recording')}, like {doubtful[0]}, that may "
                "have been edited since an earlier release finished them; --overwrite redoes them"
            )
        for remark, number in _tally(r for task in plan.tasks for r in _remarks(task, request)):
            self.note(f"{remark} ({number})")

    def announce_outcome(self, report: Report, request: Request) -> None:
        if report.error:
            self._failures += 1
            if self._failures <= _MAX_NAMED:
                self.error(f"{report.name}: {report.error}")
            return
        for doubt in _doubts(report, request):
            if not report.talker:
                self.warn(f"{report.name}: {doubt}")
            elif (doubt, *report.inputs) not in self._said:  # Once for a meeting is enough.
                self._said.add((doubt, *report.inputs))
                self.warn(f"{report.name}: {doubt}; the report shows any other such turns")
        self._removals += bool(report.removed_speech)
        if report.removed_speech and self._removals <= _MAX_NAMED:
            self.warn(
                f"{report.name}: a voice was removed or garbled, which spoke "
                f"{_when(report.removed_speech)}; "
                "--keep all keeps everyone in one signal, and --diarize gives each their own"
            )
        if report.clipped_samples:
            clipped = count(report.clipped_samples, "sample")
            self.warn(f"{report.name}: {clipped} clipped; float32 WAV keeps every level")

    def announce_summary(self, reports: list[Report], seconds: float, request: Request) -> None:
        statuses = Counter(report.status for report in reports)
        audio = sum(report.duration or 0 for report in reports if report.status == "done")
        speed = f"{audio:.1f} s of audio in {seconds:.1f} s"
        if statuses["failed"] > _MAX_NAMED:
            self.error(f"{statuses['failed']} failed in all; see {request.folder / REPORT_NAME}")
        removals = sum(bool(r.removed_speech) for r in reports if r.status == "done")
        if removals > _MAX_NAMED:
            self.warn(f"{removals} recordings lost a voice; see {request.folder / REPORT_NAME}")
        if not request.is_file:
            tally = spell(f"{statuses[name]} {name}" for name in ("done", "skipped", "failed"))
            self.note(f"{tally}: {speed}, written to {request.folder}")
        elif statuses["done"]:
            self.note(f"Wrote {spell(request.folder / n for n in reports[0].outputs)}: {speed}")

    @contextmanager
    def announcing_compilation(self) -> Iterator[None]:
        """Explain the wait, if numba has to compile within this block."""
        from numba.core import event

        notes = iter(["Compiling the kernels, which only the first run has to do"])

        class Listener(event.Listener):
            def on_start(_, __: event.Event) -> None:
                for note in notes:
                    self.note(note)

            def on_end(_, __: event.Event) -> None: ...

        with event.install_listener("numba:compile", Listener()):
            yield

    @contextmanager
    def progress(self, total_seconds: float) -> Iterator[Callable[[float], None]]:
        """Yield a function that advances a bar by some seconds of audio, from any thread."""
        started, lock = time.monotonic(), threading.Lock()
        with tqdm(
            total=total_seconds,
            disable=self._quiet or not sys.stderr.isatty(),
            leave=False,
            mininterval=0,
            miniters=0,
            bar_format="{percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}",
        ) as bar:

            def advance(seconds: float) -> None:
                with lock:
                    factor = (time.monotonic() - started) / (bar.n + seconds)
                    bar.set_postfix_str(f"real-time factor {factor:.4f}", refresh=False)
                    bar.update(min(seconds, total_seconds - bar.n))

            yield advance


def count(number: int, noun: str) -> str:
    return f"{number} {noun}" if number == 1 else f"{number} {noun}s"


def _when(stretches: list[list[float]]) -> str:
    shown = spell(f"{start:.1f}-{end:.1f} s" for start, end in stretches[:_MAX_STRETCHES_SHOWN])
    later = len(stretches) - _MAX_STRETCHES_SHOWN
    return f"at {shown}" + (f" and {count(later, 'time')} later" if later > 0 else "")


def _doubts(report: Report, request: Request) -> Iterator[str]:
    if report.dead_channels:
        yield f"no signal on channel {spell(report.dead_channels)}"
    given = request.settings.ref_channel
    reference = report.channels[0] if given is None else given
    others = [number for number in report.reference_channels if number != reference]
    if others and not request.chooses_reference:
        yield f"channel {spell(others)} stood in for the reference, {reference}"
    for seconds, paths in groupby(report.trimmed, key=report.trimmed.__getitem__):
        names = spell(Path(path).name for path in paths)
        yield f"trimmed {seconds:.3g} s off the end of {names}, to match the shortest device"
    if report.is_one_signal:
        yield "all channels are copies of one, so there is nothing to separate"


def _remarks(task: Task, request: Request) -> Iterator[str]:
    """What the user may not expect of a task."""
    layout = task.layout
    if points := layout.geometry:
        yield f"Steering {len(points)} microphones that span {geometry.span(points):.3g} m"
    if request.settings.model and layout.file_rate != layout.sample_rate:
        yield f"Resampling {layout.file_rate} Hz to the model's {layout.sample_rate} Hz"
    if seconds := task.shortened_to:
        yield f"Shortening the window to {seconds:.3g} s, to fit --memory"


def _tally(remarks: Iterable[str], noun: str = "recording") -> list[tuple[str, str]]:
    return [(text, count(n, noun)) for text, n in Counter(remarks).items() if text]


def _write_line(message: str, stream: TextIO) -> None:
    # Names can hold control characters, and others that the terminal cannot encode.
    printable = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in message)
    encoding = stream.encoding or "utf-8"
    line = printable.encode(encoding, "backslashreplace").decode(encoding)
    tqdm.write(line + "\n", file=stream, end="")
    stream.flush()
