"""Reading, extracting and writing at the same time."""

import errno
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

from torch import Tensor

from torchdiva.corpus.errors import CorpusError, first_line
from torchdiva.corpus.extracting import Extractor
from torchdiva.corpus.finding.recording import InputRecording
from torchdiva.corpus.planning.memory import Budget
from torchdiva.corpus.planning.request import Request
from torchdiva.corpus.planning.tasks import Task, overlaps
from torchdiva.corpus.reading import open_recording
from torchdiva.corpus.report import Report
from torchdiva.corpus.running.threads import one_ahead, parallel_map, pool
from torchdiva.corpus.staging import Map, Results, StagedBatch
from torchdiva.corpus.writing.outputs import Outputs
from torchdiva.corpus.writing.turns import TurnOutput
from torchdiva.io.audio.base import AudioError
from torchdiva.nn.long_form.extraction import Piece


class _Loaded(NamedTuple):
    tasks: list[Task]
    mixtures: list[Tensor]
    batch: StagedBatch | None = None


@dataclass(frozen=True)
class Pipeline:
    """Gives `record` each report once its outputs are in place, and `advance` the seconds done.

    Several threads may call both at once.
    """

    request: Request
    extractor: Extractor
    record: Callable[[Report], None]
    advance: Callable[[float], None]

    def run(self, tasks: list[Task], batches: list[list[Task]], budget: Budget) -> None:
        """The `batches` are those of the tasks that are short."""
        self._run_batches(batches, budget.workers(batches), budget.helpers())
        for task in tasks:
            if task.turns:
                self._run_meeting(task)
            elif len(task.windows) > 1:
                with closing(self._read(task)) as windows, one_ahead(windows) as mixtures:
                    self._save(task, self.extractor.extract_windows(mixtures, task))

    def _run_batches(self, batches: list[list[Task]], workers: int, helpers: int) -> None:
        """So many `helpers` read the files of the next batch, and as many write the last one's."""
        with (
            pool(helpers) as readers,
            one_ahead(self._load(tasks, readers.map) for tasks in batches) as loaded,
            parallel_map(self._extract, loaded, workers) as extracted,
            # matplotlib draws on one thread at a time.
            pool(1 if self.request.draws_each else helpers) as writers,
        ):
            written: Iterable[None] = ()
            for batch in extracted:
                list(written)
                written = writers.map(self._save_piece, batch)
            list(written)

    def _run_meeting(self, task: Task) -> None:
        """A window that cannot be read or extracted fails only the turns that reach into it."""
        waiting = {turn: TurnOutput(turn, task, self.request) for turn in task.turns}
        reads = self._try_reading(task)
        with ExitStack() as unfinished, closing(reads), one_ahead(reads) as mixtures:
            for output in waiting.values():
                unfinished.push(output)
            for window, mixture in zip(task.windows, mixtures, strict=True):
                core, pieces = task.core(window), self._try_extracting(task, window, mixture)
                for turn in [turn for turn in waiting if overlaps(turn.span, core)]:
                    with self._failing(turn.recording), ExitStack() as at_stake:
                        at_stake.push(output := waiting.pop(turn))
                        if isinstance(pieces, str):
                            raise AudioError(pieces)
                        if output.take(window, pieces[turn.recording.talker]):
                            self.record(output.finish())
                            self.advance(len(turn.span) / task.layout.sample_rate)
                        else:
                            waiting[turn] = output
                        at_stake.pop_all()

    def _try_reading(self, task: Task) -> Generator[Tensor | str, None, None]:
        """Each window, or why it cannot be read. The files are opened anew after an error."""
        done = 0
        while done < len(task.windows):
            try:
                for mixture in self._read(replace(task, windows=task.windows[done:])):
                    done += 1
                    yield mixture
            except AudioError as error:
                done += 1
                yield str(error)

    def _try_extracting(
        self, task: Task, window: range, mixture: Tensor | str
    ) -> dict[str, Piece] | str:
        if isinstance(mixture, str):
            return mixture
        try:
            return self.extractor.extract_talkers(mixture, window, task)
        except AudioError as error:
            return str(error)

    def _read(self, task: Task) -> Generator[Tensor, None, None]:
        with open_recording(task.recording, self.request.settings) as reader:
            if reader.layout != task.layout:
                raise AudioError("its files changed during the run")
            yield from (reader.read(window.start, window.stop) for window in task.windows)

    def _load(self, tasks: list[Task], each: Map) -> _Loaded:
        def read(task: Task) -> Tensor | None:
            with self._failing(task.recording):
                (mixture,) = self._read(task)
                return mixture
            return None

        found = [pair for pair in zip(tasks, each(read, tasks), strict=True) if pair[1] is not None]
        tasks, mixtures = [task for task, _ in found], [mixture for _, mixture in found]
        with suppress(AudioError):  # Without the memory for it, the batch is halved later.
            if mixtures:
                batch = self.extractor.pack(mixtures, each)
                return _Loaded(tasks, batch.mixtures, batch)
        return _Loaded(tasks, mixtures)

    def _extract(self, loaded: _Loaded) -> list[tuple[Task, Results, int]]:
        """Each task with its place in the results. A batch that fails, as for memory, is halved."""
        tasks, mixtures, batch = loaded
        if not tasks:
            return []
        with suppress(AudioError) if tasks[1:] else self._failing(tasks[0].recording):
            batch = batch or self.extractor.pack(mixtures)
            results = self.extractor.extract_batch(batch, tasks[0].layout)
            return [(task, results, n) for n, task in enumerate(tasks)]
        half = len(tasks) // 2
        parts = (slice(half), slice(half, None)) if half else ()
        return [
            one for part in parts for one in self._extract(_Loaded(tasks[part], mixtures[part]))
        ]

    def _save_piece(self, found: tuple[Task, Results, int]) -> None:
        task, results, n = found
        self._save(task, map(results.piece, [n]))

    def _save(self, task: Task, pieces: Iterable[Piece]) -> None:
        recording, layout = task.recording, task.layout
        with self._failing(recording), Outputs(recording, layout, self.request) as outputs:
            for piece in pieces:
                outputs.write(piece)
                self.advance(piece.voices.shape[-1] / layout.sample_rate)
            self.record(outputs.finish())

    def _failing(self, recording: InputRecording) -> AbstractContextManager[None]:
        output = self.request.audio_names(recording)[0]
        return failing_alone(recording, output, self.request, self.record)


@contextmanager
def failing_alone(
    recording: InputRecording, output: str, request: Request, record: Callable[[Report], None]
) -> Iterator[None]:
    """An error on the way to `output` fails only this recording, unless the disk is full."""
    try:
        yield
    except AudioError as error:
        record(request.report(recording, "failed", error=str(error)))
    except OSError as error:
        # One without a number is not the file system's, as when a library does not load.
        cause = first_line(error)
        if error.errno is not None:
            cause = f"cannot write {request.folder / output}: {error.strerror}"
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise CorpusError(f"{cause}; free some space and run again to resume") from error
        record(request.report(recording, "failed", error=cause))
