"""The plain cuts within a mixed one, and where each lies."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from lhotse.augmentation import AudioTransform, Speed, Tempo
from lhotse.cut import MixedCut, PaddingCut


class PlacedCut(NamedTuple):
    """A cut that is not mixed, and the second of the whole at which it begins."""

    cut: Any
    offset: float

    @property
    def is_padding(self) -> bool:
        return isinstance(self.cut, PaddingCut)

    @property
    def end(self) -> float:
        return self.offset + self.cut.duration

    @property
    def speed_changes(self) -> list[Speed | Tempo]:
        """lhotse applies these to the audio and the supervisions, but to no custom field."""
        transforms = (
            AudioTransform.from_dict(transform) if isinstance(transform, dict) else transform
            for transform in self.cut.recording.transforms or ()
        )
        return [t for t in transforms if isinstance(t, Speed | Tempo) and t.factor != 1]


def audible_tracks(cut: Any, offset: float = 0.0) -> Iterator[PlacedCut]:
    if not isinstance(cut, MixedCut):
        yield PlacedCut(cut, offset)
        return
    # Only newer versions of lhotse can mute, and they play a cut whose tracks are all muted.
    heard = [track for track in cut.tracks if not getattr(track, "mute", False)]
    for track in heard or cut.tracks:
        yield from audible_tracks(track.cut, offset + track.offset)
