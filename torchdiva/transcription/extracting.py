"""The turns of each recording, from the corpus job."""

from torchdiva.corpus import Report, extract
from torchdiva.corpus.finding.arrays import join_sessions
from torchdiva.corpus.finding.inputs import find_wholes
from torchdiva.corpus.finding.lists import Warn
from torchdiva.corpus.planning.collisions import check_rttm_outputs
from torchdiva.corpus.planning.request import Request
from torchdiva.transcription.mono import marking_mono_turns


def extract_turns(request: Request, device: str, warn: Warn) -> dict[str, list[Report]]:
    """The reports of each recording by its name, which are none if nobody speaks in it."""
    wholes = []
    if request.diarize:
        inputs = find_wholes(request.inputs, request.output)
        wholes = inputs.recordings = join_sessions(inputs.recordings)
        check_rttm_outputs(inputs, request)
    with marking_mono_turns(wholes, request, warn):
        reports = extract(
            request.inputs,
            request.output,
            settings=request.settings,
            turns=request.turns,
            diarize=request.diarize,
            num_talkers=request.num_talkers,
            device=device,
            memory=request.memory,
            overwrite=request.overwrite,
            quiet=request.quiet,
        )
    recordings: dict[str, list[Report]] = {whole.name: [] for whole in wholes}
    for report in reports:
        recordings.setdefault(report.recording or report.name, []).append(report)
    return dict(sorted(recordings.items()))
