"""The tuned numbers for long recordings."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Seams:
    """Where one window meets the next."""

    # They share so much, in which their sources are matched and one fades into the other.
    overlap_seconds: float = 2.0
    # The carried filters keep the order almost always, so another must fit so many times as well.
    swap_margin: float = 2.0


@dataclass(frozen=True)
class Carrying:
    """Whether a window holds the talker whom the carried filters were fitted to."""

    # A talker is there if their filter passes this share of the power that it passed before.
    presence: float = 0.3
    # Each window without them multiplies that share by this, so a thump is not waited for for ever.
    lapse: float = 0.5


SEAMS = Seams()
CARRYING = Carrying()
