"""Leaving out what cannot be used, before the first step, and holding out some of the rest."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from torchdiva.finetuning.listing import Problems
from torchdiva.finetuning.parameters import HOLD_OUT
from torchdiva.io.audio.base import AudioError
from torchdiva.training.batches import Example
from torchdiva.training.recordings import Recording
from torchdiva.training.rooms import RATE

# From a recording and its seconds to why it cannot be trained on, if it cannot.
Objection = Callable[[Recording, float], str | None]
MIN_RECORDINGS = 2 * HOLD_OUT.least
# So few seconds hold too few frames for a filter.
MIN_SECONDS = 0.5


@dataclass(frozen=True)
class Split:
    """In a random order that is always the same."""

    train: list[Recording]
    held_out: list[Recording]
    num_channels: int


def read(recording: Recording, seconds: float | None, seed: int = 0) -> Example:
    """At most so many seconds."""
    crop = None if seconds is None else round(seconds * RATE)
    return recording.read(crop, np.random.default_rng(seed))


def screen(
    recordings: list[Recording],
    why_not: Objection,
    steps: int,
    seconds: float | None,
    problems: Problems,
) -> Split:
    """All headers are checked, and the audio of as many recordings as the `steps` can use."""
    usable: list[tuple[Recording, int]] = []
    for place in np.random.default_rng(0).permutation(len(recordings)):
        recording = recordings[place]
        try:
            length = recording.count_samples() / RATE
            if length < MIN_SECONDS:
                raise ValueError(f"it is shorter than {MIN_SECONDS} s")
            if reason := why_not(recording, length):
                raise ValueError(reason)
            if len(usable) < max(steps, HOLD_OUT.most) + HOLD_OUT.most:
                usable.append((recording, _count_channels(read(recording, seconds))))
        except (AudioError, OSError, ValueError) as error:
            problems[recording.name] = str(error)

    (channels, _), *_ = Counter(count for _, count in usable).most_common(1) or [(0, 0)]
    for recording, count in usable:
        if count != channels:
            problems[recording.name] = f"it has {count} channels, and most have {channels}"
    kept = [recording for recording, count in usable if count == channels]
    # As a share of the whole list, so that more steps hold out the same ones.
    held_out = max(round(HOLD_OUT.share * len(recordings)), HOLD_OUT.least)
    held_out = min(held_out, HOLD_OUT.most, len(kept) // 2)
    return Split(kept[held_out:], kept[:held_out], channels)


def _count_channels(example: Example) -> int:
    if example.mixture.any(-1).sum() < 2:
        raise ValueError("fewer than two of its channels have any sound, and a place needs two")
    if len(example.targets) and not example.targets[0].any():
        raise ValueError("its target is silent")
    return len(example.mixture)
