"""Warnings about turns that may be wrong, which only a listener can settle."""

from collections.abc import Collection, Iterator
from itertools import chain

import numpy as np
import torch

from torchdiva.diarization.crosstalk import is_echo
from torchdiva.diarization.mixture import Presence
from torchdiva.diarization.parameters import DOUBTS
from torchdiva.diarization.timing import SEGMENT_FRAMES, Framing, frames, segments, smooth


def moved_array(talkers: np.ndarray, positions: np.ndarray, framing: Framing) -> Iterator[str]:
    """From the talker of each segment, or -1, and its position.

    Turning the array gives everyone a new place at once. So does an overrun that rotates the
    channels, and that shows even in a lone talker, whose delays are rotated too.
    """
    heard = [np.flatnonzero(talkers == talker) for talker in np.unique(talkers[talkers >= 0])]
    heard.sort(key=np.median)
    for segment in chain(_new_talkers(heard, positions), _rotated_seats(heard, positions)):
        seconds = _seconds(segment * SEGMENT_FRAMES, framing)
        yield (
            f"all talkers change at {seconds:.0f} s; if the array was turned or its channels "
            "rotated, the same people have new names from there on"
        )
        return


def unvoiced_source(
    presences: list[Presence], talkers: Collection[int], framing: Framing
) -> Iterator[str]:
    if firsts := unvoiced_sources(presences, talkers):
        seconds = _seconds(min(firsts.values()), framing)
        yield (
            f"a clear sound without a voice's pitch, first at {seconds:.0f} s, was taken for "
            "noise; if someone whispers, give --num-talkers"
        )


def wordless_sources(
    presences: list[Presence], sources: set[int], framing: Framing
) -> Iterator[str]:
    """Of the voices in which the voice activity model found no speech."""
    for source in sorted(sources):
        shares = torch.cat([p.shares[_rows(p, source)].sum(0) for p in presences])
        seconds = _seconds(int((shares >= shares.max() / 2).nonzero()[0]), framing)
        yield (
            f"a sound with a voice's pitch but no speech, first at {seconds:.0f} s, was left out; "
            "if it is a talker, give --num-talkers"
        )


def unvoiced_sources(presences: list[Presence], talkers: Collection[int]) -> dict[int, int]:
    """The first frame of each source that may be a whisperer.

    A whisper has no harmonics, but unlike most noises it stands well above the background.
    """
    firsts = {}
    for source in sorted({s for presence in presences for s in presence.sources} - set(talkers)):
        is_clear = torch.cat([stands_out(presence, source) for presence in presences])
        is_clear = smooth(is_clear.float(), SEGMENT_FRAMES) > 0.5
        is_own = not any(is_echo(presences, source, voice) for voice in talkers)
        if is_own and is_clear.sum() >= frames(DOUBTS.unvoiced_seconds):
            firsts[source] = int(is_clear.nonzero()[0])
    return firsts


def _new_talkers(heard: list[np.ndarray], positions: np.ndarray) -> Iterator[int]:
    """The segments from which on nobody of before is `heard` again."""
    stray = DOUBTS.stray_share
    for count in range(1, len(heard)):
        before, after = heard[:count], heard[count:]
        end = max(np.quantile(own, 1 - stray) for own in before)
        start = min(np.quantile(own, stray) for own in after)
        goes_on = _is_rotated([max(before, key=np.max)], [min(after, key=np.min)], positions)
        if end < start and (goes_on or (_take_turns(before) and _take_turns(after))):
            later = np.concatenate(after)
            yield later[later > end].min()


def _rotated_seats(heard: list[np.ndarray], positions: np.ndarray) -> Iterator[int]:
    """The same where a rotation gives one talker another's seat, and with it their name."""
    least = segments(DOUBTS.seat_seconds)
    for start in sorted(int(np.quantile(own, DOUBTS.stray_share)) for own in heard):
        before, after = (
            [part for own in heard if len(part := own[side(own, start)]) >= least]
            for side in (np.less, np.greater_equal)
        )
        if len(before) == len(after) > 1 and _is_rotated(before, after, positions):
            yield start


def _take_turns(heard: list[np.ndarray]) -> bool:
    """Whether someone speaks again after another did, as in a series of talks nobody does."""
    return any(a[0] < np.median(b) < a[-1] for a in heard for b in heard if a is not b)


def _is_rotated(old: list[np.ndarray], new: list[np.ndarray], positions: np.ndarray) -> bool:
    """Whether one rotation of the channels gives each `new` talker the seat of an `old` one."""
    before, after = (
        np.array([np.median(positions[own], 0) for own in side]) for side in (old, new)
    )
    distances = (
        np.linalg.norm(np.roll(before, shift, 1) - after[:, None], axis=2).min(1).max()
        for shift in range(1, before.shape[1])
    )
    return bool(min(distances) < DOUBTS.rotated_radius)


def stands_out(presence: Presence, source: int) -> torch.Tensor:
    rows = _rows(presence, source)
    return ((presence.shares[rows] > 0.5) & (presence.levels[rows] > DOUBTS.unvoiced_db)).any(0)


def _rows(presence: Presence, source: int) -> list[int]:
    return [row for row, other in enumerate(presence.sources) if other == source]


def _seconds(frame: int, framing: Framing) -> float:
    return frame * framing.hop / framing.sample_rate
