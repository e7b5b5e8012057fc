"""The tuned numbers of WPE."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Taps:
    """How many unknowns the prediction has."""

    # More channels add unknowns and cost, and little else. All are predicted from so many.
    max_predictors: int = 8
    # Unless told the taps, an item's predictors share this many,
    budget: int = 56
    # and each has at most so many.
    max_each: int = 20
    # With fewer frames than this for each unknown, the prediction would fit the speech itself.
    frames_per_unknown: int = 4


@dataclass(frozen=True)
class Regularization:
    """What keeps the fit well posed."""

    # No frame counts as more than 20 dB below its bin's mean, or the noise floor would decide.
    floor: float = 1e-2
    # As a share of the diagonal: enough for single precision.
    loading: float = 5.2e-5


@dataclass(frozen=True)
class Online:
    """How a stream's prediction keeps up with the room."""

    # The statistics fade to 1/e in so long.
    memory_seconds: float = 6.0
    # So much input is kept to judge the channels and the level by.
    recent_seconds: float = 1.92
    # The filters, which are the costly part, are fitted anew after so long.
    refit_seconds: float = 0.43
    # More than offline, since the filters must hold for frames that they have not seen.
    frames_per_unknown: int = 6


TAPS = Taps()
REGULARIZATION = Regularization()
ONLINE = Online()
