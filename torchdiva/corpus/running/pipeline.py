"""Reading, extracting and writing at the same time."""

import errno
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, replace

from torch import Tensor

from torchdiva.audio.base import AudioError
from torchdiva.corpus.errors import CorpusError, first_line
from torchdiva.corpus.extracting import Extractor
from torchdiva.corpus.finding.recording import Recording
from torchdiva.corpus.planning.memory import Budget
from torchdiva.corpus.planning.request import Request
from torchdiva.corpus.planning.tasks import Task, overlaps
from torchdiva.corpus.reading import open_recording
from torchdiva.corpus.report import Report
from torchdiva.corpus.running.threads import one_ahead, parallel_map, pool
from torchdiva.corpus.writing.outputs import Outputs
from torchdiva.corpus.writing.turns import TurnOutput
from torchdiva.long_form.extraction import Piece


@dataclass(frozen=True)
class Pipeline:
    """Gives `record` each report once its outputs are in place, and `advance` the seconds done."""

    request: Request
    extractor: Extractor
    record: Callable[[Report], None]
    advance: Callable[[float], None]

    def run(self, tasks: list[Task], budget: Budget) -> None:
        short = [task for task in tasks if len(task.windows) == 1 and not task.turns]
        batches = list(budget.batches(short))
        self._run_batches(batches, budget.workers(batches))
        for task in tasks:
            if task.turns:
                self._run_meeting(task)
            elif len(task.windows) > 1:
                with closing(self._read(task)) as windows, one_ahead(windows) as mixtures:
                    self._save(task, self.extractor.extract_windows(mixtures, task))

    def _run_batches(self, batches: list[list[Task]], workers: int) -> None:
        with (
            one_ahead(map(self._load, batches)) as loaded,
            parallel_map(self._extract, loaded, workers) as extracted,
            pool() as writer,
        ):
            written = writer.submit(self._save_batch, [])
            for batch in extracted:
                written.result()
                written = writer.submit(self._save_batch, batch)
            written.result()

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

    def _load(self, tasks: list[Task]) -> list[tuple[Task, Tensor]]:
        loaded = []
        for task in tasks:
            with self._failing(task.recording):
                loaded += [(task, mixture) for mixture in self._read(task)]
        return loaded

    def _extract(self, batch: list[tuple[Task, Tensor]]) -> list[tuple[Task, Piece]]:
        """A batch that fails, as for lack of memory, is halved."""
        if not batch:
            return []
        tasks, mixtures = zip(*batch, strict=True)
        with suppress(AudioError) if tasks[1:] else self._failing(tasks[0].recording):
            pieces = self.extractor.extract_batch(list(mixtures), tasks[0].layout)
            return list(zip(tasks, pieces, strict=True))
        half = len(batch) // 2
        return self._extract(batch[:half]) + self._extract(batch[half:]) if half else []

    def _save_batch(self, batch: list[tuple[Task, Piece]]) -> None:
        for task, piece in batch:
            self._save(task, [piece])

    def _save(self, task: Task, pieces: Iterable[Piece]) -> None:
        recording, layout = task.recording, task.layout
        with self._failing(recording), Outputs(recording, layout, self.request) as outputs:
            for piece in pieces:
                outputs.write(piece)
                self.advance(piece.voices.shape[-1] / layout.sample_rate)
            self.record(outputs.finish())

    def _failing(self, recording: Recording) -> AbstractContextManager[None]:
        output = self.request.audio_names(recording)[0]
        return failing_alone(recording, output, self.request, self.record)


@contextmanager
def failing_alone(
    recording: Recording, output: str, request: Request, record: Callable[[Report], None]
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
