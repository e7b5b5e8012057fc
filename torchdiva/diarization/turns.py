"""From each source's share of the frames to turns, as a person would mark them."""

from collections.abc import Iterator
from typing import NamedTuple

from torch import Tensor
from torch.nn.functional import pad

from torchdiva.diarization.mixture import Presence
from torchdiva.diarization.spectra import Framing, smooth

# A talker speaks where they have this share of so many frames. Less finds more of the quieter
# voice in an overlap, and takes more of the louder one's reverberation for it.
MIN_SHARE, SHARE_FRAMES = 0.1, 5
# Each stretch of that must also reach this share, which another voice's reverberation seldom does.
MIN_PEAK = 0.4
# In seconds: a shorter pause belongs to the turn, and a shorter turn is a stray sound.
MAX_PAUSE, MIN_TURN = 1.0, 0.25
# In seconds, before and after: words begin and end below the noise. Reverberation covers the end.
LEAD, TRAIL = 0.08, 0.05


class TalkerTurn(NamedTuple):
    """Talkers count from zero. Times are in samples, and `stop` is the one after the last."""

    talker: int
    start: int
    stop: int


def mark_turns(
    presences: list[Presence], talkers: dict[int, int], framing: Framing, num_samples: int
) -> list[TalkerTurn]:
    """Sorted by their start, with the talkers numbered in the order in which they first speak."""
    rate = framing.sample_rate
    joined = _close_pauses(sorted(_speech(presences, talkers, framing.hop)), MAX_PAUSE * rate)
    # What is left after the last whole segment was not heard, and goes on as it was.
    end = framing.samples(framing.windows(num_samples)[-1])[1]
    numbers: dict[int, int] = {}
    return [
        TalkerTurn(
            numbers.setdefault(talker, len(numbers)),
            max(start - round(LEAD * rate), 0),
            num_samples if stop == end else min(stop + round(TRAIL * rate), num_samples),
        )
        for talker, start, stop in sorted(joined, key=lambda turn: turn.start)
        if stop - start >= MIN_TURN * rate
    ]


def runs(flags: Tensor) -> list[list[int]]:
    """The start and stop of each run of true values in a row."""
    return pad(flags.int(), (1, 1)).diff().nonzero().reshape(-1, 2).tolist()


def _speech(presences: list[Presence], talkers: dict[int, int], hop: int) -> Iterator[TalkerTurn]:
    offset = 0
    for presence in presences:
        owners = [talkers.get(source) for source in presence.sources]
        for talker in set(talkers.values()).intersection(owners):
            rows = [row for row, owner in enumerate(owners) if owner == talker]
            share = smooth(presence.shares[rows], SHARE_FRAMES).sum(0)
            for start, stop in runs(share > MIN_SHARE):
                if share[start:stop].max() > MIN_PEAK:
                    yield TalkerTurn(talker, (offset + start) * hop, (offset + stop) * hop)
        offset += presence.shares.shape[1]


def _close_pauses(spans: list[TalkerTurn], longest: float) -> list[TalkerTurn]:
    joined = spans[:1]
    for span in spans[1:]:
        if span.talker == joined[-1].talker and span.start - joined[-1].stop < longest:
            joined[-1] = joined[-1]._replace(stop=span.stop)
        else:
            joined.append(span)
    return joined
