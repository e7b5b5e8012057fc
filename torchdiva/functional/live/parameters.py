"""The tuned numbers of a trained stream."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Dereverberating:
    """The prediction of the late reverberation."""

    # The statistics fade to 1/e in so long.
    memory_seconds: float = 8.0
    # The filters are fitted anew after so long, or once the frames have grown by this share.
    refit_seconds: float = 0.3
    refit_share: float = 0.12
    # Fewer unknowns than for a whole recording, at about half of the cost.
    budget: int = 42
    # A prior that the filters are small, worth so many frames for each frame of a tap's delay. So
    # the short taps count from the first second, and the long ones once there is evidence.
    prior_frames: float = 6.0


@dataclass(frozen=True)
class Remembering:
    """The frames that a filter is estimated on."""

    # The latest ones, whatever they hold.
    recent_seconds: float = 1.9
    # The last ones before those in which the talker spoke. Together they make three blocks.
    earlier_seconds: float = 1.55
    # The talker spoke if the output has so many times its median power in the earlier frames.
    spoken: float = 1.0
    # The earlier frames fade so fast, so that a quieter talker is taken in the end.
    fade_db_per_second: float = 0.2


@dataclass(frozen=True)
class News:
    """The work that new sound is worth, by its share of the window's energy."""

    # So much is worth an iteration. In steady speech that is one in about 0.3 s,
    iteration: float = 0.07
    # and while someone begins to speak it is up to so many at once.
    max_iterations: int = 3
    # So much is worth a search,
    search: float = 0.45
    # whose second candidate takes so many iterations.
    second_iterations: int = 3


@dataclass(frozen=True)
class Holding:
    """What keeps a stream with its talker, beside the window."""

    # As in `Tuning`. With less, a block in which the talker pauses counts as much as the others,
    # and the filter widens to pass whoever is heard in it.
    variance_floor: float = 1.0
    # Another talker takes over only by this factor of speech power, since each change costs words.
    margin: float = 1.5


@dataclass(frozen=True)
class Anyone:
    """The beamformer of `keep="all"`."""

    # It aims at the speech of the last moments, which fades to 1/e in so long.
    memory_seconds: float = 0.8


@dataclass(frozen=True)
class Softening:
    """What is put back of the beamformer's output."""

    # In a frame that is all speech. It costs about a point of ESTOI, and saves word errors.
    share: float = 0.3


PREDICTION = Dereverberating()
WINDOW = Remembering()
NEWS = News()
HOLDING = Holding()
SOFTENING = Softening()
ANYONE = Anyone()
