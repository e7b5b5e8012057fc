"""The custom fields of a cut's tracks, as those of one cut that starts at zero."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from lhotse import Recording
from lhotse.array import Array, TemporalArray
from lhotse.utils import DEFAULT_PADDING_VALUE

from torchdiva.adapters.lhotse.arrays import join_arrays
from torchdiva.adapters.lhotse.recordings import Part, join_recordings
from torchdiva.adapters.lhotse.tracks import PlacedCut


def join_fields(tracks: Sequence[PlacedCut], duration: float) -> dict[str, Any] | None:
    # The custom fields of padding are no data, but the values with which to pad arrays.
    paddings: dict[str, float] = {}
    owners: dict[str, list[PlacedCut]] = {}
    for track in tracks:
        for name, value in (track.cut.custom or {}).items():
            if track.is_padding:
                paddings.setdefault(name, value)
            else:
                owners.setdefault(name, []).append(track)
    fields = {
        name: _join(name, own, duration, paddings.get(name, DEFAULT_PADDING_VALUE))
        for name, own in owners.items()
    }
    for name, own in owners.items():
        if any(runs_along(track.cut.custom, name) for track in own):
            fields.pop(f"{name}_channel_selector", None)  # It has been applied.
    return fields or None


def runs_along(custom: dict[str, Any], name: str) -> bool:
    """Whether the field is audio that lhotse reads in step with its owner."""
    return isinstance(custom[name], Recording) and not custom.get(f"{name}_unaligned")


def _join(name: str, tracks: list[PlacedCut], duration: float, padding: float) -> Any:
    parts = [(track, value) for track in tracks if (value := track.cut.custom[name]) is not None]
    if not parts:
        return None
    if all(isinstance(value, TemporalArray) for _, value in parts):
        return join_arrays(name, parts, duration, padding)
    if all(runs_along(track.cut.custom, name) for track, _ in parts):
        selector = f"{name}_channel_selector"
        selected = [Part(track, value, track.cut.custom.get(selector)) for track, value in parts]
        return join_recordings(name, selected, duration)
    first, *others = values = [value for _, value in parts]
    has_data = any(isinstance(value, Array | TemporalArray | Recording) for value in values)
    is_timed = any(runs_along(track.cut.custom, name) for track, _ in parts)
    if is_timed or (has_data and not all(_are_equal(first, other) for other in others)):
        raise ValueError(
            f"Expected the same {name} in all tracks, since one cut can hold only one, found "
            "different ones. Remove it from all but one of them, or keep it in the supervisions."
        )
    return first  # lhotse's mixed cut also answers with its first track's.


def _are_equal(one: Any, other: Any) -> bool:
    if isinstance(one, Array) and isinstance(other, Array):
        return one == other or np.array_equal(one.load(), other.load())
    return type(one) is type(other) and one == other
