"""What comes first with `diarize`: an RTTM file for each recording, which is then read as any."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace

import torch

from torchdiva.corpus.errors import CorpusError, explaining_errors
from torchdiva.corpus.finding.inputs import Inputs
from torchdiva.corpus.finding.joining import Joiner
from torchdiva.corpus.finding.meetings import TurnList, match_recordings
from torchdiva.corpus.finding.recording import InputRecording
from torchdiva.corpus.planning.collisions import check_usable, identity
from torchdiva.corpus.planning.request import Request
from torchdiva.corpus.planning.tasks import Task
from torchdiva.corpus.reading import open_recording
from torchdiva.corpus.report import Report
from torchdiva.corpus.running.console import Console
from torchdiva.corpus.running.pipeline import failing_alone
from torchdiva.corpus.turn_files.formats import read_turns
from torchdiva.corpus.writing.rttm import RttmOutput
from torchdiva.diarization import find_turns

_ONE_CHANNEL = "one channel cannot tell talkers apart, so all words go to one talker"


@dataclass(frozen=True)
class Diarization:
    """Gives `record` the report of each recording that fails."""

    request: Request
    console: Console
    record: Callable[[Report], None]

    def plan(self, wholes: list[InputRecording]) -> list[Task]:
        """A task for each recording whose turns are still to be found."""
        tasks = []
        for whole in wholes:
            with self._failing(whole):
                check_usable(whole, self.request)
                if not self._can_keep(RttmOutput(whole, self.request), whole):
                    with open_recording(whole, self.request.settings) as reader:
                        layout = reader.layout
                    tasks.append(Task(whole, layout, [range(layout.num_samples)], memory=0))
        return tasks

    def run(self, tasks: list[Task], device: torch.device) -> None:
        with self.console.progress(sum(task.seconds for task in tasks)) as advance:
            for task in tasks:
                with self._failing(task.recording):
                    self._diarize(task.recording, device)
                advance(task.seconds)

    def find_meetings(self, wholes: Inputs, failed: set[str]) -> Inputs:
        matched, files, warn = [], [], self.console.warn
        for whole in (whole for whole in wholes.recordings if whole.name not in failed):
            files.append(path := self.request.folder / self.request.rttm_name(whole))
            try:
                segments = read_turns(path, whole.name, warn)
                doubts = RttmOutput(whole, self.request).doubts()
            except (CorpusError, ValueError) as error:
                self.record(self.request.report(whole, "failed", error=str(error)))
                continue
            if not segments:
                warn(f"{whole.name}: nobody was found to speak, so nothing is extracted")
            matched += match_recordings(segments, [replace(whole, doubts=doubts)], Joiner(), warn)
        listing = TurnList(self.request.folder, matched)
        return Inputs(listing.recordings, [listing], listing.meetings, wholes.files + files)

    def _can_keep(self, rttm: RttmOutput, whole: InputRecording) -> bool:
        """Whether there is a file of turns that is to be used. Raises if it is another's."""
        if not identity(rttm.path):
            return False
        if self.request.overwrite and not rttm.is_edited():
            return False
        if rttm.is_of_other_audio():
            advice = "give it to --turns" if rttm.is_edited() else "pass --overwrite"
            raise CorpusError(
                f"{rttm.path} is of other audio than {whole.origin}; move it away or {advice}"
            )
        if rttm.is_edited():
            self.console.warn(f"using {rttm.path} as it was edited; delete it to diarise anew")
        elif changed := rttm.changed_options():
            self.console.warn(
                f"{rttm.path} was found with other {changed[0]}; --overwrite redoes it"
            )
        return True

    def _diarize(self, whole: InputRecording, device: torch.device) -> None:
        doubts: list[str] = []
        with open_recording(whole, self.request.settings) as reader, explaining_errors():
            layout, mono_turns = reader.layout, self.request.mono_turns
            if mono_turns and (turns := mono_turns(reader)):
                RttmOutput(whole, self.request).write(turns, layout.sample_rate)
                self.console.warn(f"{whole.name}: {_ONE_CHANNEL}")
                return
            turns = find_turns(
                lambda start, stop: reader.read(start, stop).to(device),
                layout.num_samples,
                layout.sample_rate,
                num_talkers=self.request.num_talkers,
                check_speech=self.request.checks_speech,
                memory=self.request.memory and self.request.memory * 2**20,
                warn=doubts.append,
            )
        found, said = len({turn.talker for turn in turns}), self.request.num_talkers
        if said and 0 < found < said:
            doubts.append(f"only {found} of {said} talkers could be told apart")
        for doubt in doubts:
            self.console.warn(f"{whole.name}: {doubt}")
        RttmOutput(whole, self.request).write(turns, layout.sample_rate, doubts)

    def _failing(self, whole: InputRecording) -> AbstractContextManager[None]:
        return failing_alone(whole, self.request.rttm_name(whole), self.request, self.record)
