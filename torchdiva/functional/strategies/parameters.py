"""The tuned numbers of the strategies.

A pair is a ramp: something begins to count at the first number, and fully at the second.
"""

from dataclasses import dataclass

from torchdiva.functional.common.parameters import Seconds

Ramp = tuple[float, float]


@dataclass(frozen=True)
class Guided:
    """Guided separation. Its mixture model and beamformers are tuned in `spatial`."""

    # A trained source model's part in the last gains, beside that of where the sound comes from.
    model_share: float = 0.3


@dataclass(frozen=True)
class Crosstalk:
    """FastDIVA within guided separation."""

    # It steps in where two talkers overlap for so many times as long as they are alone. Without a
    # trained model it fails more often than the turns do, unless they leave next to no time alone.
    overlap: float = 3.0
    trained_overlap: float = 1.0
    # As in a blind call. With fewer, three talkers, or two who walk, stay mixed.
    iterations: int = 12
    trained_iterations: int = 10
    # The outputs' envelopes are compared in so many bands,
    bands: int = 16
    # and from this correlation on two are parts of one voice, or were not separated.
    one_voice: float = 0.6
    # An output is only noise if, in its talker's turns, another has so many times its amplitude.
    # Talkers who are 10 to 15 dB apart stay below that.
    drowned: float = 5.0
    # How much an output's likeness to a talker of the window before counts, beside their turns.
    continuity: float = 0.1
    # This much counts for taking the outputs in order, so that rounding does not decide a tie.
    in_order: float = 1e-4


@dataclass(frozen=True)
class AnySpeech:
    """The second output of `keep="all"`."""

    # The similarity of two blocks, for them to share their statistics.
    similar: Ramp = (0.3, 1.0)
    # It is compared with the first output up to here, which takes in most of a voice.
    voice_hertz: float = 4000
    # A shorter clip may have no pause, so that its background is the talker. The output then gives
    # way to the microphone, in proportion.
    trusted: Seconds = Seconds(3.0, dry=1.5)


@dataclass(frozen=True)
class SeveralPlaces:
    """When the second output takes over throughout."""

    # The share of a block's bins that hold speech, for it to show a talker's place.
    speaking: Ramp = (0.3, 0.35)
    # A place counts if speech comes from it again so much later, when a walker has moved on.
    stay: Seconds = Seconds(1.92, dry=1.44)
    # The similarity of two blocks, for them to be in the same place,
    same: Ramp = (0.6, 0.7)
    # or in different ones.
    apart: Ramp = (0.3, 0.2)


@dataclass(frozen=True)
class MissingSpeech:
    """When the second output takes over for a while, as for a remark too short to show a place."""

    # Its power over that of the first, for a bin to be missing from that,
    ratio: Ramp = (3.0, 5.0)
    # and the share of such bins for speech to be missing. Lower, and babble would be taken for it.
    share: Ramp = (0.14, 0.2)
    # That is measured over so long to either side,
    measured: Seconds = Seconds(0.32, dry=0.23)
    # and held for so long, since words begin and end below the noise.
    held: Seconds = Seconds(0.45, dry=0.35)


@dataclass(frozen=True)
class DisplacedSpeech:
    """When the first output keeps some bins, because the second follows another sound there."""

    # The share of its power that the second lacks. They differ by less where both have the talker.
    share: Ramp = (0.17, 0.22)
    # This much of the microphone's mean power is added to its own, so that a pause lacks nothing.
    faint_power: float = 0.1
    # The second's power over that of the first, for a bin to stay with the first.
    ratio: Ramp = (1.5, 0.5)


@dataclass(frozen=True)
class TopBand:
    """The bins above a source model's."""

    # A talker's dominance is their share of a frame below, over the mean of those shares. With less
    # than this, a frame counts as no more of a pause.
    floor: float = 0.03
    # The weights are fixed, so few are needed.
    iterations: int = 2
    # The dominance at which the Wiener filter's prior takes the talker for as likely as not,
    likely_dominance: float = 0.5
    # and the power over that in the pauses at which the last gains do.
    likely_rise: float = 2.0
    # They take in so much to either side of a bin.
    nearby_hertz: float = 300
    # The least of those gains.
    gain_floor: float = 0.25
    # A frame keeps at most so many times the share of its power that it keeps below.
    max_excess: float = 8.0


GUIDED = Guided()
CROSSTALK = Crosstalk()
TOP_BAND = TopBand()
ANY_SPEECH = AnySpeech()
PLACES = SeveralPlaces()
MISSING = MissingSpeech()
DISPLACED = DisplacedSpeech()
