"""The turns of each recording, from the corpus job."""

from dataclasses import replace

from torchdiva.corpus import Report
from torchdiva.corpus.finding.inputs import find_inputs, find_meetings, find_wholes
from torchdiva.corpus.planning.request import Request
from torchdiva.corpus.running.job import run_job
from torchdiva.corpus.running.processes import Process

# As diarisation calls the first who speaks.
_CHOSEN_TALKER = "talker1"


def recording_names(request: Request) -> list[str]:
    """Those that will get a transcript, before any work. The job warns of whatever is amiss."""
    joiner = request.joiner(lambda _: None, lambda _: None)
    try:
        if not request.has_turns:
            found = find_inputs(request.inputs, request.output, joiner, to_one_file=False)
            return [recording.name for recording in found.recordings]
        wholes = find_wholes(request.inputs, request.output, joiner)
        if request.turns is None:
            return [whole.name for whole in joiner.sessions(wholes.recordings)]
        meetings = find_meetings(wholes, request.turns, joiner, lambda _: None).meetings
    except ValueError:
        return []
    return [meeting.recording.name for meeting in meetings]


def extract_turns(request: Request, process: Process) -> dict[str, list[Report]]:
    """The reports of each recording by its name, which are none if nobody speaks in it."""
    if not request.has_turns:  # An enrolment or a pilot keeps one talker, whose turn is all of it.
        return {r.name: [replace(r, talker=_CHOSEN_TALKER)] for r in run_job(request, process)}
    reports = run_job(request, process)
    names = recording_names(request) if request.diarize else []
    recordings: dict[str, list[Report]] = {name: [] for name in names}
    for report in reports:
        recordings.setdefault(report.recording or report.name, []).append(report)
    return dict(sorted(recordings.items()))
