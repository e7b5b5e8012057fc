"""Turns for recordings of one channel, in which diarisation cannot tell talkers apart.

Each is taken for one talker and cut at its pauses. The turns go where `diarize` keeps its own,
so the extraction finds that work done.
"""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress

from torchdiva.adapters.transformers.phrases import MAX_SECONDS, split_at_pauses
from torchdiva.audio.base import AudioError
from torchdiva.corpus.finding.lists import Warn
from torchdiva.corpus.finding.recording import Recording
from torchdiva.corpus.planning.collisions import check_usable
from torchdiva.corpus.planning.request import Request
from torchdiva.corpus.reading import RecordingReader, open_recording
from torchdiva.corpus.writing.rttm import RttmOutput
from torchdiva.diarization import TalkerTurn, TooFewChannelsError
from torchdiva.diarization.channels import choose_channels


@contextmanager
def marking_mono_turns(
    recordings: Iterable[Recording], request: Request, warn: Warn
) -> Iterator[None]:
    """Extract within this block."""
    with ExitStack() as afterwards:
        for recording in recordings:
            with suppress(AudioError):  # The extraction reports what cannot be read.
                _mark(recording, request, warn, afterwards)
        yield


def _mark(recording: Recording, request: Request, warn: Warn, afterwards: ExitStack) -> None:
    check_usable(recording, request)
    rttm = RttmOutput(recording, request)
    if rttm.path.exists() and (rttm.is_edited() or not request.overwrite):
        return
    with open_recording(recording, request.settings) as reader:
        if not _is_mono(reader):
            return
        turns, rate = list(_turns(reader)), reader.layout.sample_rate
    warn(f"{recording.name}: one channel cannot tell talkers apart, so all words go to one talker")
    rttm.write(turns, rate)
    if request.overwrite:
        # The extraction would diarise anew, unless the file differs from what was written.
        afterwards.callback(rttm.write, turns, rate)
        with rttm.path.open("a") as file:
            file.write("\n")


def _is_mono(reader: RecordingReader) -> bool:
    """Also true if the other channels are silent, or copies."""
    samples, step = reader.layout.num_samples, MAX_SECONDS * reader.layout.sample_rate
    try:
        choose_channels(reader.read(n, min(n + step, samples)) for n in range(0, samples, step))
    except TooFewChannelsError:
        return True
    return False


def _turns(reader: RecordingReader) -> Iterator[TalkerTurn]:
    start, samples, rate = 0, reader.layout.num_samples, reader.layout.sample_rate
    while start < samples:
        ahead = reader.read(start, min(start + 2 * MAX_SECONDS * rate, samples))
        stop = start + next(split_at_pauses(ahead.norm(dim=0), rate)).stop
        yield TalkerTurn(0, start, stop)
        start = stop
