"""From each source's share of the frames to turns, as a person would mark them."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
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


class _Span(NamedTuple):
    """A stretch in which a talker has a share. If it is faint, it may be another's echo."""

    talker: int
    start: int
    stop: int
    is_sure: bool


def talker_shares(presences: list[Presence], talkers: dict[int, int]) -> Tensor:
    """(talker, frame), for the whole recording, from the talker of each source that has one."""
    windows, rows = [], max(talkers.values(), default=-1) + 1
    for presence in presences:
        shares = presence.shares.new_zeros(rows, presence.shares.shape[1])
        for source, share in zip(presence.sources, presence.shares, strict=True):
            if source in talkers:
                shares[talkers[source]] += share
        windows.append(shares)
    return torch.cat(windows, 1)


def mark_turns(shares: Tensor, framing: Framing, num_samples: int) -> list[TalkerTurn]:
    """Sorted by their start, with the talkers numbered in the order in which they first speak."""
    rate = framing.sample_rate
    spans = sorted(_speech(shares, framing.hop))
    joined = [
        turn
        for chain in _chains(spans, TURNS.max_pause_seconds * rate)
        for turn in _between_sure_ends(chain)
    ]
    lead, trail = round(TURNS.lead_seconds * rate), round(TURNS.trail_seconds * rate)
    # What is left after the last whole segment was not heard, and goes on as it was.
    end = framing.hop * shares.shape[1]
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


def _speech(shares: Tensor, hop: int) -> Iterator[_Span]:
    for talker, share in enumerate(smooth(shares, frames(TURNS.share_seconds))):
        for start, stop in runs(share > TURNS.min_share):
            if (peak := share[start:stop].max()) > TURNS.faint_peak:
                yield _Span(talker, start * hop, stop * hop, bool(peak > TURNS.min_peak))


def _chains(spans: list[_Span], longest: float) -> list[list[_Span]]:
    """Those of one talker with shorter pauses between them than the `longest`."""
    chains: list[list[_Span]] = []
    for span in spans:
        last = chains[-1][-1] if chains else None
        if not (last and span.talker == last.talker and span.start - last.stop < longest):
            chains.append([])
        chains[-1].append(span)
    return chains


def _between_sure_ends(chain: list[_Span]) -> list[TalkerTurn]:
    """Faint stretches carry a turn on under a louder voice, but neither begin nor end it."""
    sure = [span for span in chain if span.is_sure]
    return [TalkerTurn(sure[0].talker, sure[0].start, sure[-1].stop)] if sure else []
