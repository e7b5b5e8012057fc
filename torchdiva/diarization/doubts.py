"""Warnings about turns that may be wrong, which only a listener can settle."""

from collections.abc import Iterator

import numpy as np
import torch

from torchdiva.diarization.crosstalk import is_echo
from torchdiva.diarization.mixture import Presence
from torchdiva.diarization.parameters import DOUBTS
from torchdiva.diarization.timing import SEGMENT_FRAMES, Framing, frames, smooth


def moved_array(talkers: np.ndarray, positions: np.ndarray, framing: Framing) -> Iterator[str]:
    """From the talker of each segment, or -1, and its position.

    Turning the array gives everyone a new place at once. So does an overrun that rotates the
    channels, and that shows even in a lone talker, whose delays are rotated too.
    """
    heard = [np.flatnonzero(talkers == talker) for talker in np.unique(talkers[talkers >= 0])]
    heard.sort(key=np.median)
    stray = DOUBTS.stray_share
    for count in range(1, len(heard)):
        before, after = heard[:count], heard[count:]
        end = max(np.quantile(own, 1 - stray) for own in before)
        start = min(np.quantile(own, stray) for own in after)
        last, first = max(before, key=np.max), min(after, key=np.min)
        goes_on = _is_rotated(np.median(positions[last], 0), np.median(positions[first], 0))
        if end < start and (goes_on or (_take_turns(before) and _take_turns(after))):
            later = np.concatenate(after)
            seconds = _seconds(later[later > end].min() * SEGMENT_FRAMES, framing)
            yield (
                f"all talkers change at {seconds:.0f} s; if the array was turned or its channels "
                "rotated, the same people have new names from there on"
            )
            return


def unvoiced_source(
    presences: list[Presence], talkers: dict[int, int], framing: Framing
) -> Iterator[str]:
    """A whisper has no harmonics, but unlike most noises it stands well above the background."""
    for source in sorted({s for presence in presences for s in presence.sources} - set(talkers)):
        is_clear = torch.cat([_stands_out(presence, source) for presence in presences])
        is_clear = smooth(is_clear.float(), SEGMENT_FRAMES) > 0.5
        is_own = not any(is_echo(presences, source, voice) for voice in talkers)
        if is_own and is_clear.sum() >= frames(DOUBTS.unvoiced_seconds):
            seconds = _seconds(int(is_clear.nonzero()[0]), framing)
            yield (
                f"a clear sound without a voice's pitch, first at {seconds:.0f} s, was taken for "
                "noise; if someone whispers, give --num-talkers"
            )
            return


def _take_turns(heard: list[np.ndarray]) -> bool:
    """Whether someone speaks again after another did, as in a series of talks nobody does."""
    return any(a[0] < np.median(b) < a[-1] for a in heard for b in heard if a is not b)


def _is_rotated(old: np.ndarray, new: np.ndarray) -> bool:
    distances = (np.linalg.norm(np.roll(old, shift) - new) for shift in range(1, len(old)))
    return bool(min(distances) < DOUBTS.rotated_radius)


def _stands_out(presence: Presence, source: int) -> torch.Tensor:
    rows = [row for row, other in enumerate(presence.sources) if other == source]
    return ((presence.shares[rows] > 0.5) & (presence.levels[rows] > DOUBTS.unvoiced_db)).any(0)


def _seconds(frame: int, framing: Framing) -> float:
    return frame * framing.hop / framing.sample_rate
