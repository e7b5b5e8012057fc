"""The tuned numbers of the echo canceller."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Prediction:
    """How the echo is predicted from the loopback."""

    # The loudspeaker's direct sound may come so long after the loopback,
    direct_seconds: float = 0.17
    # and the room's tail is predicted up to here.
    tail_seconds: float = 0.45
    # No frame counts as more than 30 dB below its echo, which a changed path could not outweigh.
    floor: float = 1e-3
    # Nor as more than 40 dB below the usual echo, or the room's last decay would decide.
    lowest_floor: float = 1e-4
    # The residual's power is averaged over so much to either side. A single value would favour the
    # frames that happen to be fitted well already.
    smoothing_seconds: float = 0.024
    # As a share of the diagonal.
    loading: float = 1e-4
    # Whether there is an echo in a bin is judged with so many hertz to either side.
    band_hertz: float = 500.0
    # A prediction that would multiply a frame's power by more than this is not subtracted.
    harm: float = 4.0


@dataclass(frozen=True)
class Online:
    """How a stream's prediction keeps up with the echo's path."""

    # The filters, which are the costly part, are fitted anew after so long.
    refit_seconds: float = 0.14
    # While the device plays, the statistics fade to 1/e in so long,
    memory_seconds: float = 6.0
    # but a bin loses at most so many times what it learns. Double talk then erases nothing.
    turnover: float = 3.0
    # The echo's usual amplitude fades in so long.
    spectrum_seconds: float = 1.0
    # A loopback 30 dB below the playback that was last heard is a pause, and teaches nothing.
    pause: float = 0.03
    # The prediction is used in full once so much of it shows in frames that it has not seen,
    trust: tuple[float, float] = (0.1, 0.4)
    # over about so long.
    trust_seconds: float = 0.3
    # The path has changed if the residual correlates so well with the filters' last step.
    change: tuple[float, float] = (0.06, 0.2)
    # The statistics then fade in so long.
    change_seconds: float = 0.04


@dataclass(frozen=True)
class Offline:
    """How the echo of a whole recording is fitted."""

    # The loopback may come so long after its echo.
    lead_seconds: float = 0.036
    # The fits for the whole, and then for each stretch.
    iterations: int = 3
    refits: int = 2
    # The first weights are floored at this share of each bin's mean power, or a moment in which the
    # loudspeaker was off would decide.
    first_floor: float = 1.0
    # A stretch is so long for each channel that is played.
    stretch_seconds: float = 2.0
    # With fewer frames than this for each unknown, the prediction would fit the talker.
    frames_per_unknown: int = 4
    # What a fit must explain for each unknown, to count in part and in full: that for the whole,
    trust: tuple[float, float] = (7.0, 14.0)
    # and that for a stretch.
    change: tuple[float, float] = (1.5, 2.0)


PREDICTION = Prediction()
ONLINE = Online()
OFFLINE = Offline()
