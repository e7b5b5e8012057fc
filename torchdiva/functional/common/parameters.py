"""The tuned numbers that several stages share.

Each stage keeps its own in a `parameters` module like this one. They are read at every call, so a
recipe can sweep one with `unittest.mock.patch.dict(vars(SMOOTHING), neighbour_weight=0.3)`.
"""

from dataclasses import dataclass

from torchdiva.functional.common.settings import Tuning


@dataclass(frozen=True)
class Seconds:
    """A duration that is tuned apart for dry input, whose windows are shorter."""

    usual: float
    dry: float

    def frames(self, tuning: Tuning) -> int:
        return tuning.frames(self.dry if tuning.is_dry else self.usual)


@dataclass(frozen=True)
class Smoothing:
    """The steadying of a block's statistics."""

    # How much each neighbouring block counts beside the block itself.
    neighbour_weight: float = 0.5


SMOOTHING = Smoothing()
