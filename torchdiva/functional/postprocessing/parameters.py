"""The tuned numbers of postprocessing."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Restraint:
    """How far the output may depart from what the microphone hears."""

    # A blind filter is not trusted at all on so few frames for each unknown, and fully on so many.
    trusted_frames: tuple[float, float] = (2, 9)
    # The least gain that a mask can give dry speech. Recognisers suffer from deeper holes.
    gain_floor: float = 0.5
    # The weight that a mask of one still leaves to the rest: masks are not that sure.
    mask_doubt: float = 0.1
    # In a frame that no filter was fitted to, a larger gain in amplitude is taken for an error.
    max_boost: float = 2.0


RESTRAINT = Restraint()
