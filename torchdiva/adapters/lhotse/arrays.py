"""Temporal arrays, such as frame labels, on the time axis of the new cut."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from lhotse.array import Array, TemporalArray, seconds_to_frames
from lhotse.features.io import MemoryRawWriter
from lhotse.utils import fastcopy

from torchdiva.adapters.lhotse.tracks import PlacedCut

# A network's convolutions lose a few frames at the end.
_SLACK_FRAMES = 3
# Times are rounded to samples.
_ROUNDING_SECONDS = 1e-3


def join_arrays(
    name: str, parts: Sequence[tuple[PlacedCut, TemporalArray]], duration: float, padding: float
) -> TemporalArray:
    """Each track's frames in their place, with `padding` where no track has any."""
    parts = sorted(parts, key=lambda part: part[0].offset)
    _check_joinable(name, parts)
    pieces = [_frames(name, *part) for part in parts]
    (track, like), frames = parts[0], pieces[0]
    if parts[1:] or track.cut.duration < duration - _ROUNDING_SECONDS:
        shape = seconds_to_frames(duration, like.frame_shift), *frames.shape[1:]
        frames = np.full(shape, padding, np.result_type(*pieces))
        for (track, _), piece in zip(parts, pieces, strict=True):
            room = frames[seconds_to_frames(track.offset, like.frame_shift) :][: len(piece)]
            room[:] = piece[: len(room)]
    values = np.moveaxis(frames, 0, like.temporal_dim)
    if len(values) > len(frames):
        raise ValueError(
            f"Expected {name} with time as its first axis, found the shape {values.shape}, which "
            "lhotse would shorten along the wrong one."
        )
    # Not compressed again, which would change the values.
    writer = MemoryRawWriter()
    stored = Array(writer.name, "", writer.write("", values.copy()), list(values.shape))
    return fastcopy(like, array=stored, start=0.0)


def covers(array: TemporalArray, start: float, end: float) -> bool:
    slack = _SLACK_FRAMES * array.frame_shift
    return array.start - _ROUNDING_SECONDS <= start < array.end and end <= array.end + slack


def check_speed(name: str, track: PlacedCut, array: TemporalArray) -> None:
    """An array from after a change of speed shows by spanning the recording, cut or supervision."""
    changes, cut = track.speed_changes, track.cut
    if not changes:
        return
    spans = [(0, cut.recording.duration), (cut.start, cut.end)]
    spans += [(cut.start + s.start, cut.start + s.end) for s in cut.supervisions]

    def misfit(factor: float) -> float:
        return min(abs(array.start - factor * a) + abs(array.end - factor * b) for a, b in spans)

    earlier = (math.prod(c.factor for c in changes[n:]) for n in range(len(changes)))
    if misfit(1) > min(_SLACK_FRAMES * array.frame_shift, *map(misfit, earlier)):
        raise ValueError(
            f"Expected {name} to span the recording, the cut or a supervision at their changed "
            f"speed, found {array.start:g} to {array.end:g} s. Frames cannot follow a change of "
            "speed or tempo, so compute them afterwards, or remove the field."
        )


def _frames(name: str, track: PlacedCut, array: TemporalArray) -> np.ndarray:
    """Those of the track, with time as the first axis."""
    cut = track.cut
    check_speed(name, track, array)
    if not covers(array, cut.start, cut.end):
        raise ValueError(
            f"Expected {name} to cover the cut's {cut.start:g} to {cut.end:g} s of the recording, "
            f"found {array.start:g} to {array.end:g} s. Set its `start` in the recording's time."
        )
    start = max(cut.start, array.start)
    if array.temporal_dim == 0:
        return array.load(start, cut.duration)
    # lhotse's readers slice the first axis, whichever is time.
    first, count = (
        seconds_to_frames(t, array.frame_shift) for t in (start - array.start, cut.duration)
    )
    return np.moveaxis(array.array.load(), array.temporal_dim, 0)[first : first + count]


def _check_joinable(name: str, parts: Sequence[tuple[PlacedCut, TemporalArray]]) -> None:
    for (earlier, one), (later, other) in pairwise(parts):
        if later.offset < earlier.end - _ROUNDING_SECONDS:
            raise ValueError(
                f"Expected {name} in one track at a time, found it in two that overlap at "
                f"{later.offset:g} s. Remove it from one of them before mixing."
            )
        if _layout(one) != _layout(other):
            raise ValueError(
                f"Expected {name} with one frame shift and frame shape in all tracks, found "
                f"{one.shape} at {one.frame_shift:g} s and {other.shape} at "
                f"{other.frame_shift:g} s."
            )


def _layout(array: TemporalArray) -> tuple[float, list[int]]:
    shape = list(array.shape)
    shape[array.temporal_dim] = -1
    return array.frame_shift, shape
