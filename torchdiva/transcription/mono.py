"""Turns for a recording of one channel, in which diarisation cannot tell talkers apart."""

from collections.abc import Iterator

from torchdiva.adapters.transformers.phrases import MAX_SECONDS, split_at_pauses
from torchdiva.corpus.reading import RecordingReader
from torchdiva.diarization import TalkerTurn, TooFewChannelsError
from torchdiva.diarization.channels import check_channels, choose_channels
from torchdiva.diarization.spectra import Spectrogram


def mono_turns(reader: RecordingReader) -> list[TalkerTurn]:
    """All of it as one talker's, cut at pauses. An array gets none."""
    return list(_turns(reader)) if _is_mono(reader) else []


def _is_mono(reader: RecordingReader) -> bool:
    """Also true if the other channels are silent, or copies."""
    layout = reader.layout
    try:
        check_channels(len(layout.channels))
        choose_channels(Spectrogram(reader.read, layout.num_samples, layout.sample_rate))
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
