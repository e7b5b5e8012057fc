"""The tuned numbers of the spatial models. Factors are of power, unless they say otherwise."""

from dataclasses import dataclass

from torchdiva.functional.common.parameters import Seconds


@dataclass(frozen=True)
class Background:
    """The noise, and what stands out from it."""

    # One frame in so many is taken for noise. With more, fluent speech would be among them.
    quiet_one_in: int = 8
    # A frame's level is averaged over so long to either side, so that a closure is not a pause.
    smoothing: Seconds = Seconds(0.13, dry=0.05)
    # The share of the mixture's covariance in the noise's, which bounds every ratio to it.
    loading: float = 1e-4
    # A bin begins to count as speech at this multiple of the noise,
    speech_ratio: float = 1.5
    # and a block to have a direction at this one.
    direction_ratio: float = 2.0
    # No bin is surely speech or surely noise by its level alone.
    doubt: float = 0.02


@dataclass(frozen=True)
class MixtureModel:
    """A step of the cACGMM."""

    # The share of the mixture's covariance in every B, which gives it full rank.
    loading: float = 1e-3
    # The weight of a talker's B over all frames, beside that of a block which they fill.
    anchor: float = 0.2
    # The model is surer than a room warrants, so its likelihoods are raised to this power.
    confidence: float = 0.7
    # Each of so many bands votes with the root of a talker's mean mask in it,
    bands: int = 24
    # to which this is added, so that no vote rules a talker out.
    doubt: float = 0.02


@dataclass(frozen=True)
class Guidance:
    """Fitting the cACGMM to known turns."""

    # A boundary may be off by so long,
    margin: Seconds = Seconds(0.32, dry=0.23)
    # and there a talker has these prior odds.
    margin_odds: float = 0.1
    # At this presence in their separated output, a talker is as likely as the noise.
    even_presence: float = 0.4
    # Those odds are raised to this power for each channel.
    presence_confidence: float = 0.4
    # The first steps give each talker one B for all frames, which tells apart those who overlap.
    still_steps: int = 2
    # In the last ones B follows a walker,
    moving_steps: int = 1
    # who is taken to stay in one place for so long.
    stay: Seconds = Seconds(1.02, dry=0.76)
    # Two labels are in one place from this similarity on. Lower, and neighbours are taken for one.
    same_place: float = 0.9
    # This holds if one label never occurs without the other, as a spurious one does: on a talker
    # who walks, the two then differ more.
    same_place_if_nested: float = 0.6
    # The share of the mixture's covariance in the noise's, for that comparison. Without a pause the
    # noise's holds speech, and whitening by it alone would make all talkers seem alike.
    place_loading: float = 0.1


@dataclass(frozen=True)
class Beamforming:
    """The GEV beamformers."""

    # The longest block. Shorter ones only cost time.
    block: Seconds = Seconds(0.64, dry=0.48)
    # The weight of each neighbouring block in the talker's covariance,
    talker_neighbours: float = 0.5
    # and in that of the rest: who interferes changes sooner than a talker's place.
    rest_neighbours: float = 0.15
    # The share of the mixture's covariance in the rest's, without which a block has too few frames.
    loading: float = 3e-3
    # The power iterations that find the eigenvector.
    power_steps: int = 4


@dataclass(frozen=True)
class ChannelSelection:
    """Choosing among microphones that are far apart."""

    # Another microphone is clearly better if the talker stands so much further above the rest
    # there. Those of a compact array differ by less.
    clearly_better_db: float = 4
    # A microphone hardly hears a talker whom it has so much weaker than that one does.
    hardly_heard_db: float = 25
    # A microphone that has a voice so many times as loud as any other is within its direct field.
    close_talking: float = 10.0


@dataclass(frozen=True)
class Likeness:
    """The mask that a known direction gives."""

    # A talker who dominates a frame does so over a wide band: this share of the bins to either
    # side. It is not in hertz, since the spectrogram may be of any rate and hop.
    band_reach: float = 1 / 8
    # How much that band counts beside the bin itself.
    band_weight: float = 2.0
    # In a room a direction tells the mixing vector only roughly, and with less the talker cancels.
    loading: float = 0.03
    # Power iterations towards the direction of a voice that is heard alone.
    principal_steps: int = 16


NOISE = Background()
CACGMM = MixtureModel()
GUIDANCE = Guidance()
GEV = Beamforming()
SELECTION = ChannelSelection()
LIKENESS = Likeness()
