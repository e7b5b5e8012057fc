"""Which recordings to extract, skip or refuse."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

from torchdiva.corpus.errors import CorpusError
from torchdiva.corpus.finding.contents import input_fields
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
    """`changes` says for each skipped recording how it was made differently, if it was.

    `restamped` has the stored reports of those whose files had to be read to be recognised, and
    `doubtful` names those that may have been edited where an earlier release did not look.
    """

    tasks: list[Task] = field(default_factory=list)
    skipped: list[Report] = field(default_factory=list)
    refused: list[Report] = field(default_factory=list)
    changes: list[str] = field(default_factory=list)
    restamped: list[Report] = field(default_factory=list)
    doubtful: list[str] = field(default_factory=list)


def make_plan(inputs: Inputs, request: Request, budget: Budget, reports: list[Report]) -> WorkPlan:
    """`reports` are those that earlier runs left in the output folder."""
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
            if not request.overwrite and _can_skip(recording, earlier.get(recording.name), request):
                stored = replace(earlier[recording.name], **input_fields(recording.paths))
                if vars(stored) != vars(earlier[recording.name]):
                    plan.restamped.append(stored)
                if _is_doubtful(recording, earlier[recording.name], request):
                    plan.doubtful.append(recording.meeting or recording.name)
                skipped = replace(stored, status="skipped")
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
    pictures = [request.picture_name(recording)] if request.draws_each else []
    if earlier and earlier.outputs and all(identity(folder / name) for name in earlier.outputs):
        if not _is_same_audio(recording, earlier):
            raise CorpusError(
                f"{folder / earlier.outputs[0]} was made from other audio than {recording.origin}; "
                "delete it or pass --overwrite"
            )
        # A missing picture is worth extracting again, unless that would change the audio.
        has_pictures = all(identity(folder / name) for name in pictures)
        if has_pictures or request.changes_since(earlier, recording):
            return True
    for name in request.audio_names(recording) + pictures:
        check_is_ours(folder / name)
    return False


def _is_same_audio(recording: InputRecording, earlier: Report) -> bool:
    """The report of an earlier release gets its `input_digest` when it is first resumed."""
    digest = input_fields(recording.paths).get("input_digest")
    is_changed = digest and earlier.input_digest and digest != earlier.input_digest
    return not is_changed and recording.matches(earlier.fingerprint)


def _is_doubtful(recording: InputRecording, earlier: Report, request: Request) -> bool:
    """Whether a file that an earlier release read was written again after its output."""
    if earlier.input_digest:
        return False
    made = (request.folder / earlier.outputs[0]).stat().st_mtime
    in_place = (path for path in recording.paths if str(path.absolute()) in earlier.inputs)
    return any(identity(path) and path.stat().st_mtime > made for path in in_place)
