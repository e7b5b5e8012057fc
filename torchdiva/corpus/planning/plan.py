"""Which recordings to extract, skip or refuse."""

from dataclasses import dataclass, field, replace

from torchdiva.audio.base import AudioError
from torchdiva.audio.writing import is_own_output
from torchdiva.corpus.errors import CorpusError
from torchdiva.corpus.finding.inputs import Inputs
from torchdiva.corpus.finding.recording import Recording
from torchdiva.corpus.planning.collisions import identity, stays_inside
from torchdiva.corpus.planning.request import Request
from torchdiva.corpus.planning.tasks import Budget, Task
from torchdiva.corpus.reading import open_recording
from torchdiva.corpus.report import Report, read_reports


@dataclass
class Plan:
    tasks: list[Task] = field(default_factory=list)
    skipped: list[Report] = field(default_factory=list)
    refused: list[Report] = field(default_factory=list)


def make_plan(inputs: Inputs, request: Request, budget: Budget) -> Plan:
    resuming = not (request.overwrite or request.is_file)
    earlier = {r.name: r for r in read_reports(request.folder)} if resuming else {}
    plan = Plan()
    for recording in inputs.recordings:
        try:
            if recording.problem:
                raise AudioError(recording.problem)
            if not stays_inside(recording, request):
                raise AudioError("this id is not a plain path inside the output folder; rename it")
            if resuming and _can_skip(recording, earlier.get(recording.name), request):
                plan.skipped.append(replace(earlier[recording.name], status="skipped"))
                continue
            with open_recording(recording, request.settings) as reader:
                plan.tasks.append(budget.task(recording, reader.layout))
        except AudioError as error:
            plan.refused.append(request.report(recording, "failed", error=str(error)))
    return plan


def _can_skip(recording: Recording, earlier: Report | None, request: Request) -> bool:
    """Whether an earlier run finished it. Raises if something else is in its place."""
    folder = request.folder
    if earlier and earlier.outputs and all(identity(folder / name) for name in earlier.outputs):
        if recording.fingerprint() not in (earlier.fingerprint, None):
            raise CorpusError(
                f"{folder / earlier.outputs[0]} was made from other audio than {recording.origin}; "
                "delete it or pass --overwrite"
            )
        # A missing picture is worth extracting again, unless that would change the audio.
        lacks_picture = request.plot and not identity(folder / request.picture_name(recording))
        return not lacks_picture or bool(request.changes_since(earlier))
    for path in (folder / name for name in request.audio_names(recording)):
        if identity(path) and not is_own_output(path):
            raise CorpusError(f"{path} was not written by torchdiva; move it or pass --overwrite")
    return False
