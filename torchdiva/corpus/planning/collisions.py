"""Checks that no output leaves its folder, is written twice, or takes the place of an input."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path, PurePosixPath

from torchdiva.corpus.errors import CorpusError
from torchdiva.corpus.finding.inputs import Inputs
from torchdiva.corpus.finding.recording import InputRecording
from torchdiva.corpus.planning.file_names import file_key
from torchdiva.corpus.planning.request import Request
from torchdiva.corpus.report import REPORT_NAME
from torchdiva.io.audio.base import AudioError
from torchdiva.io.ownership import why_kept


def check_outputs(inputs: Inputs, request: Request) -> None:
    if request.is_file and len(inputs.recordings) > 1:
        raise CorpusError(
            f"{len(inputs.recordings)} recordings cannot all go to {request.output}; name a "
            "folder, or give only mono files, as the channels of one"
        )
    _check_claims(_claims(inputs, request), inputs, request)


def check_rttm_outputs(wholes: Inputs, request: Request) -> None:
    usable = (whole for whole in wholes.recordings if stays_inside(whole, request))
    _check_claims(((request.rttm_name(w), w.origin) for w in usable), wholes, request)


def check_usable(recording: InputRecording, request: Request) -> None:
    if recording.problem:
        raise AudioError(recording.problem)
    if not stays_inside(recording, request):
        raise AudioError("this id is not a plain path inside the output folder; rename it")


def _check_claims(claims: Iterable[tuple[str, str]], inputs: Inputs, request: Request) -> None:
    owners: dict[str, str] = {}
    existing = {}
    for name, owner in claims:
        key = file_key(PurePosixPath(name).as_posix())
        path = request.folder / name
        if key in owners:
            raise CorpusError(f"{owners[key]} and {owner} would share the output {path}")
        owners[key] = owner
        if found := identity(path):
            existing[found] = path
    clips = request.enrollment.paths if request.enrollment else []
    for path in [*inputs.files, *clips] if existing else ():
        if (found := identity(path)) and found in existing:
            raise CorpusError(f"the output {existing[found]} would overwrite the input {path}")


def check_is_ours(path: Path) -> None:
    if reason := why_kept(path):
        raise CorpusError(reason)


def stays_inside(recording: InputRecording, request: Request) -> bool:
    """Whether its name is a plain path below a folder, as POSIX and Windows would each read it."""
    parts = set(re.split(r"[/\\]", recording.name))
    is_odd = re.search(r"^[A-Za-z]:|\0", recording.name) or {"", ".", ".."} & parts
    return request.is_file or not is_odd


def identity(path: Path) -> tuple[int, int] | None:
    """The same for all names and links of a file, and None if there is none or can be none."""
    try:
        status = path.stat()
    except (OSError, ValueError):
        return None
    return status.st_dev, status.st_ino


def _claims(inputs: Inputs, request: Request) -> Iterator[tuple[str, str]]:
    """Each file that the run may write, and on whose behalf."""
    for recording in inputs.recordings:
        if stays_inside(recording, request) and not (request.has_turns and recording.problem):
            pictures = [request.picture_name(recording)] if request.draws_each else []
            yield from ((n, recording.origin) for n in request.audio_names(recording) + pictures)
    for meeting in inputs.meetings:
        whole = meeting.recording
        if (request.plot or request.tracks) and not stays_inside(whole, request):
            raise CorpusError(f"{whole.origin} is not a plain path inside the output folder")
        if request.plot:
            yield request.picture_name(whole), whole.origin
        for talker in whole.talkers if request.tracks else ():
            yield request.track_name(whole, talker), f"the track of {talker}"
    if not request.is_file:
        yield REPORT_NAME, "the report"
        for listing in inputs.lists:
            yield from ((name, str(listing.path)) for name in listing.claims(request.folder))
