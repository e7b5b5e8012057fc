"""A track's supervisions, with all that they carry, on the time axis of the new cut."""

from collections.abc import Callable, Iterator
from typing import Any

from lhotse import SupervisionSegment
from lhotse.array import TemporalArray
from lhotse.supervision import AlignmentItem
from lhotse.utils import fastcopy

from torchdiva.adapters.lhotse.arrays import check_speed, covers
from torchdiva.adapters.lhotse.fields import runs_along
from torchdiva.adapters.lhotse.recordings import Part, at_speed_of, join_recordings
from torchdiva.adapters.lhotse.tracks import PlacedCut

# Aligners are often given a little more audio than the supervision has.
_SLACK_SECONDS = 0.25


def move_supervisions(
    track: PlacedCut, recording_id: str, duration: float
) -> Iterator[SupervisionSegment]:
    """Onto channel 0 of a recording that begins with the whole cut and lasts `duration`."""
    for segment in track.cut.supervisions:
        alignment = segment.alignment and {
            kind: _move_alignment(kind, items, segment, track)
            for kind, items in segment.alignment.items()
        }
        yield fastcopy(
            segment.with_offset(track.offset),
            recording_id=recording_id,
            channel=0,
            alignment=alignment,
            custom=segment.custom and _move_fields(segment, track, duration),
        )


def _move_alignment(
    kind: str, items: list[AlignmentItem], segment: SupervisionSegment, track: PlacedCut
) -> list[AlignmentItem]:
    if not items:
        return []
    first, last = min(item.start for item in items), max(item.end for item in items)

    def fits(start: float, end: float) -> bool:
        return start - _SLACK_SECONDS <= first and last <= end + _SLACK_SECONDS

    shift = _shift(f"the {kind} alignment", (first, last), fits, segment, track)
    return [item._replace(start=round(item.start + shift, 8)) for item in items]


def _move_fields(segment: SupervisionSegment, track: PlacedCut, duration: float) -> dict[str, Any]:
    fields = dict(segment.custom)
    for name, value in segment.custom.items():
        if isinstance(value, TemporalArray):
            fields[name] = _move_array(name, value, segment, track)
        # Audio of another length, such as a sample of the voice, has no place in the recording.
        elif runs_along(segment.custom, name) and at_speed_of(track, value):
            part = Part(track, value, fields.pop(f"{name}_channel_selector", None))
            fields[name] = join_recordings(name, [part], duration)
    return fields


def _move_array(
    name: str, array: TemporalArray, segment: SupervisionSegment, track: PlacedCut
) -> TemporalArray:
    def fits(start: float, end: float) -> bool:
        return covers(array, start, end)

    shift = _shift(name, (array.start, array.end), fits, segment, track)
    in_recording = array.start + shift - track.offset + track.cut.start
    check_speed(name, track, fastcopy(array, start=in_recording))
    # lhotse refuses to read from before an array's start, even by a rounding error.
    start = min(array.start + shift, segment.start + track.offset)
    return fastcopy(array, start=round(start, 8))


def _shift(
    label: str,
    span: tuple[float, float],
    fits: Callable[[float, float], bool],
    segment: SupervisionSegment,
    track: PlacedCut,
) -> float:
    """What to add to a label's times.

    lhotse counts them from the start of the recording, and leaves them alone when it cuts. Some of
    its datasets count from the start of the cut, so users move them there themselves.
    """
    for origin in (track.cut.start, 0):
        if fits(origin + segment.start, origin + segment.end):
            return track.offset - origin
    start = track.cut.start + segment.start
    raise ValueError(
        f"Expected {label} to match the supervision {segment.id}, at {start:g} to "
        f"{start + segment.duration:g} s of the recording, found {span[0]:g} to {span[1]:g} s. "
        "Correct its times, or remove it."
    )
