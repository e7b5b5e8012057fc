"""A run from start to end: extract the turns, recognise them, and write the transcripts."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from torchdiva.adapters.transformers import Recognizer
from torchdiva.corpus import CorpusError, Report
from torchdiva.corpus.planning.collisions import identity
from torchdiva.corpus.planning.request import Request
from torchdiva.corpus.reading import spell
from torchdiva.corpus.running.console import Console, count
from torchdiva.corpus.running.lock import locked
from torchdiva.corpus.running.processes import Process
from torchdiva.transcription.extracting import extract_turns, recording_names
from torchdiva.transcription.formats import FORMATS
from torchdiva.transcription.loading import load_recognizer
from torchdiva.transcription.progress import Progress
from torchdiva.transcription.recognizing import TurnRecognizer
from torchdiva.transcription.transcript import Transcript, split_into_phrases, wordless_talkers
from torchdiva.voice_activity import silero

# The name of a recording, and the reports of its turns.
_Extracted = tuple[str, list[Report]]


def run_transcription(
    request: Request,
    folder: Path,
    model_name: str,
    language: str | None,
    check_speech: bool,
    process: Process,
) -> list[Transcript]:
    with _Transcription(request, folder, model_name, check_speech, process) as job:
        process.on_each(lambda: job.load(language))
        process.on_first(job.lock)
        extracted = extract_turns(request, process)
        process.on_each(job.resume)
        recordings = process.on_first(lambda: job.prepare(extracted))
        shares = process.on_each(lambda: job.work(recordings))
        return process.on_first(lambda: job.finish([t for share in shares for t in share]))


class _Transcription(ExitStack):
    """One process's part in a run. Only the first process locks, prepares and finishes."""

    _model: Recognizer
    _recognizer: TurnRecognizer

    def __init__(
        self, request: Request, folder: Path, model_name: str, check_speech: bool, process: Process
    ) -> None:
        super().__init__()
        self._request, self._folder, self._model_name = request, folder, model_name
        self._process, self._is_quiet = process, request.quiet or process.rank > 0
        self._console, self._check_speech = Console(quiet=self._is_quiet), check_speech

    def load(self, language: str | None) -> None:
        self._console.note(f"Loading {self._model_name}")
        self._model = load_recognizer(self._model_name, language, self._is_quiet).to(
            self._process.device
        )
        try:
            if self._check_speech:
                silero.pretrained()
        except (ImportError, OSError) as error:
            raise CorpusError(str(error)) from error

    def lock(self) -> None:
        self.enter_context(locked(self._folder))
        Progress.merge(self._folder)
        request, progress = self._request, Progress(self._folder)
        names = [name + suffix for name in recording_names(request) for suffix in FORMATS]
        _check_inputs_are_kept(request, [self._folder / name for name in names])
        for name in () if request.overwrite else names:
            progress.check_is_ours(name)

    def resume(self) -> None:
        self._recognizer = TurnRecognizer(
            recognizer=self._model,
            model_name=self._model_name,
            device=self._process.device,
            folder=self._request.output,
            progress=Progress(self._folder, self._process.rank),
            check_speech=self._check_speech,
            overwrite=self._request.overwrite,
        )

    def prepare(self, extracted: dict[str, list[Report]]) -> list[_Extracted]:
        """The recordings with most to recognise come first, so that they are dealt out evenly."""
        if pending := sum(len(self._pending(reports)) for reports in extracted.values()):
            self._console.note(f"Recognising {count(pending, 'turn')} on {self._process.place}")
        return sorted(extracted.items(), key=lambda item: -self._pending_seconds(item[1]))

    def work(self, recordings: list[_Extracted]) -> list[Transcript]:
        """A recording stays in one process, since its turns tell each other their language."""
        share = recordings[self._process.rank :: self._process.world_size]
        seconds = sum(self._pending_seconds(reports) for _, reports in share)
        with self._console.progress(seconds) as advance:
            return [self._transcribe(name, reports, advance) for name, reports in share]

    def finish(self, transcripts: list[Transcript]) -> list[Transcript]:
        Progress.merge(self._folder)
        whole = sum(not transcript.errors for transcript in transcripts)
        amount = count(len(transcripts), "recording")
        self._console.note(f"Transcribed {whole} of {amount} to {self._folder}")
        return sorted(transcripts, key=lambda transcript: transcript.name)

    def _pending(self, reports: list[Report]) -> list[Report]:
        return [turn for turn in reports if turn.outputs and self._recognizer.is_pending(turn)]

    def _pending_seconds(self, reports: list[Report]) -> float:
        return sum(turn.duration or 0 for turn in self._pending(reports))

    def _transcribe(
        self, name: str, reports: list[Report], advance: Callable[[float], None]
    ) -> Transcript:
        transcript = self._recognizer.transcribe(name, [r for r in reports if r.outputs], advance)
        if not self._request.has_turns:
            transcript = split_into_phrases(transcript)
        transcript = replace(transcript, session=_session(name, reports))
        for error in transcript.errors:
            self._console.error(error)
        errors = [f"{r.name}: {r.error}" for r in reports if r.error] + transcript.errors
        transcript = self._without_wordless(transcript, is_whole=not errors)
        if errors and transcript.utterances:
            self._console.warn(f"{name}: its transcript lacks {count(len(errors), 'turn')}")
        if transcript.utterances or not errors:
            errors += self._save(transcript)
        return replace(transcript, errors=errors)

    def _without_wordless(self, transcript: Transcript, *, is_whole: bool) -> Transcript:
        """A dog or a radio's music can have turns, but is no talker."""
        wordless = wordless_talkers(transcript)
        kept = [turn for turn in transcript.utterances if turn.talker not in wordless]
        if kept and wordless:
            names = spell(sorted(wordless))
            self._console.warn(f"{transcript.name}: found no speech in the turns of {names}")
        elif is_whole and not kept:
            self._console.warn(f"{transcript.name}: found no speech, so its transcript is empty")
        return replace(transcript, utterances=kept)

    def _save(self, transcript: Transcript) -> list[str]:
        """Returns why files could not be written."""
        errors, progress, overwrite = [], self._recognizer.progress, self._request.overwrite
        for suffix, layout in FORMATS.items():
            name = transcript.name + suffix
            try:
                progress.write_file(name, layout(transcript), overwrite=overwrite)
            except CorpusError as error:
                errors.append(str(error))
                self._console.error(str(error))
        return errors


def _session(name: str, reports: list[Report]) -> str | None:
    """A scorer pairs a transcript with its reference by what the turns call the recording."""
    sessions = {report.session for report in reports}
    return sessions.pop() if len(sessions) == 1 and name not in sessions else None


def _check_inputs_are_kept(request: Request, outputs: list[Path]) -> None:
    """A reference in SegLST, or a manifest, may have the name that a transcript would get."""
    existing = set(map(identity, outputs)) - {None}
    for path in filter(None, [request.turns, *request.inputs]):
        if identity(path) in existing:
            raise CorpusError(f"a transcript would overwrite the input {path}; name another folder")
