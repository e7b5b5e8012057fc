"""From each source's share of the frames to turns, as a person would mark them."""

from collections.abc import Iterator
from typing import NamedTuple

from torch import Tensor
from torch.nn.functional import pad

from torchdiva.diarization.mixture import Presence
from torchdiva.diarization.parameters import TURNS
from torchdiva.diarization.timing import Framing, frames, smooth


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
    spans = sorted(_speech(presences, talkers, framing.hop))
    joined = _close_pauses(spans, TURNS.max_pause_seconds * rate)
    lead, trail = round(TURNS.lead_seconds * rate), round(TURNS.trail_seconds * rate)
    # What is left after the last whole segment was not heard, and goes on as it was.
    end = framing.hop * sum(presence.shares.shape[1] for presence in presences)
    numbers: dict[int, int] = {}
    return [
        TalkerTurn(
            numbers.setdefault(talker, len(numbers)),
            max(start - lead, 0),
            num_samples if stop == end else min(stop + trail, num_samples),
        )
        for talker, start, stop in sorted(joined, key=lambda turn: turn.start)
        if stop - start >= TURNS.min_seconds * rate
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
            share = smooth(presence.shares[rows], frames(TURNS.share_seconds)).sum(0)
            for start, stop in runs(share > TURNS.min_share):
                if share[start:stop].max() > TURNS.min_peak:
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
