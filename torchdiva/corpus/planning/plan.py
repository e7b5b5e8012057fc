"""Which recordings to extract, skip or refuse."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

from torchdiva.corpus.errors import CorpusError
from torchdiva.corpus.finding.inputs import Inputs
from torchdiva.corpus.finding.recording import InputRecording
from torchdiva.corpus.planning.collisions import check_is_ours, check_usable, identity
from torchdiva.corpus.planning.meetings import check_inside, check_unit, narrowed, place
from torchdiva.corpus.planning.memory import Budget
from torchdiva.corpus.planning.request import Request
from torchdiva.corpus.planning.tasks import Task
from torchdiva.corpus.reading import Layout, open_recording
from torchdiva.corpus.report import Report
from torchdiva.corpus.settings import chooser
from torchdiva.io.audio.base import AudioError


@dataclass
class WorkPlan:
    """`changes` says for each skipped recording how it was made differently, if it was."""

    tasks: list[Task] = field(default_factory=list)
    skipped: list[Report] = field(default_factory=list)
    refused: list[Report] = field(default_factory=list)
    changes: list[str] = field(default_factory=list)


def make_plan(inputs: Inputs, request: Request, budget: Budget, reports: list[Report]) -> WorkPlan:
    """`reports` are those that earlier runs left in the output folder."""
    resuming = not (request.overwrite or request.is_file)
    earlier = {report.name: report for report in reports}
    plan, pending = WorkPlan(), set[InputRecording]()

    @contextmanager
    def refusing(*recordings: InputRecording) -> Iterator[None]:
        try:
            yield
        except AudioError as error:
            plan.refused += [request.report(r, "failed", error=str(error)) for r in recordings]

    for recording in inputs.recordings:
        with refusing(recording):
            check_usable(recording, request)
            if resuming and _can_skip(recording, earlier.get(recording.name), request):
                skipped = replace(earlier[recording.name], status="skipped")
                plan.skipped.append(replace(skipped, **request.given_names(recording)))
                plan.changes.append("; ".join(request.changes_since(plan.skipped[-1], recording)))
            elif request.has_turns:
                pending.add(recording)
            else:
                plan.tasks.append(budget.task(recording, _layout(recording, request)))

    for meeting in inputs.meetings:
        if not (wanted := [turn for turn in meeting.turns if turn in pending]):
            continue
        with refusing(*wanted):
            layout, usable = _layout(meeting.recording, request), []
            check_unit(meeting.turns, layout)
            activity = [place(turn, layout) for turn in meeting.turns]
            task = budget.task(meeting.recording, layout, activity)
            for turn in (turn for turn in activity if turn.recording in pending):
                with refusing(turn.recording):
                    check_inside(turn, layout)
                    usable.append(turn)
            plan.tasks += [narrowed(task, usable)] if usable else []
    return plan


def _layout(recording: InputRecording, request: Request) -> Layout:
    with open_recording(recording, request.settings) as reader:
        layout = reader.layout
    if request.enrollment:
        request.enrollment.rows(layout)  # Raises for another array.
    if (wanted := request.settings._pilot_channels) not in (0, len(layout.channels)):
        advice = "; pick them with --channels" * (wanted < len(layout.channels))
        raise AudioError(
            f"it has {len(layout.channels)} channel(s), and {chooser(request.settings)} was "
            f"trained on {wanted}{advice}"
        )
    return layout


def _can_skip(recording: InputRecording, earlier: Report | None, request: Request) -> bool:
    """Whether an earlier run finished it. Raises if something else is in its place."""
    folder = request.folder
    if earlier and earlier.outputs and all(identity(folder / name) for name in earlier.outputs):
        if recording.fingerprint() not in (earlier.fingerprint, None):
            raise CorpusError(
                f"{folder / earlier.outputs[0]} was made from other audio than {recording.origin}; "
                "delete it or pass --overwrite"
            )
        # A missing picture is worth extracting again, unless that would change the audio.
        picture = folder / request.picture_name(recording)
        lacks_picture = request.draws_each and not identity(picture)
        return not lacks_picture or bool(request.changes_since(earlier, recording))
    for name in request.audio_names(recording):
        check_is_ours(folder / name)
    return False
