"""The tuned numbers of diarisation, in the order of its stages.

Distances are in radii of the array, so that 0.1 is about six degrees. The noise and the spatial
covariances are the solver's, and are tuned in `functional.spatial`.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Listening:
    """What is read of the recording."""

    # Longer windows know each talker better, and take more memory.
    window_seconds: float = 60
    # To fit the memory, they are shortened down to this.
    min_window_seconds: float = 10
    # Speech has little above this.
    highest_hertz: float = 7000
    # The work grows with the square of the channels, and more than these tell little more.
    max_channels: int = 8
    # A shorter clip may have no pause to learn the noise from.
    clip_seconds: float = 3
    # There the noise is taken to be as loud as this share of the bins around are at most,
    floor_share: float = 0.25
    # within so many hertz to either side.
    floor_hertz: float = 200


@dataclass(frozen=True)
class Delays:
    """Finding a segment's delays between the microphones."""

    # Below this, reverberation is alike at all microphones and pulls the delays to zero.
    lowest_hertz: float = 200
    # A bin counts once its power is above this multiple of the noise,
    above_noise: float = 2.5
    # plus this one of what came before. Onsets come straight from the mouth, and what follows them
    # also from the walls.
    above_previous: float = 1.3
    # How far back that looks.
    previous_seconds: float = 0.05
    # So much of a frame's mean power may be in any bin. Upsampled audio has nothing else in its
    # upper band, and there the phases are those of other frequencies.
    leakage: float = 1e-4
    # The steps of a cross-correlation, fine enough for a parabola to fit its peak.
    lag_seconds: float = 3e-5
    # How often all delays are fitted,
    iterations: int = 2
    # and each one's weight on itself, without which two would swap.
    damping: float = 0.15


@dataclass(frozen=True)
class Positions:
    """Which delays are believed."""

    # A segment has a position if its delays fit so many standard deviations better than chance.
    min_score: float = 4.5
    # A channel hisses, or is reversed, if it fits less than this share as well as the best
    min_reliability: float = 0.45
    # in this share of the segments.
    often: float = 0.1
    # As a delay. Smaller arrays count as this large, since delays are no more precise.
    min_radius_seconds: float = 1e-4


@dataclass(frozen=True)
class Muting:
    """Channels that are off for a while."""

    # One that is off for more than this share of the sound is left out,
    brief: float = 0.01
    # if so many others remain. Two cannot tell front from back.
    enough: int = 3
    # Else it is filled in, unless it is off for this share, and may never have heard a talker.
    max_muted: float = 0.5
    # How far the working channels may put a segment from the place that fills in the others.
    blur: float = 0.04


@dataclass(frozen=True)
class Levels:
    """Microphones in one point."""

    # Microphones are apart if delays fit so many times as well as levels do,
    outdone: float = 1.5
    # in this share of the segments. Those in one point get there only by a chance echo.
    min_outdone: float = 0.03


@dataclass(frozen=True)
class Tracking:
    """Following a talker from segment to segment."""

    # A track waits so long for its talker to go on. Longer, and someone else may be there.
    max_gap_seconds: float = 1.7
    # It takes a segment this far from where it expects one. Wider gates join neighbours.
    gate: float = 0.3
    # How quickly its velocity follows the segments. Without one, a quick walker is two talkers.
    velocity_gain: float = 0.2


@dataclass(frozen=True)
class Merging:
    """Joining tracks into sources."""

    # Tracks are one source if their positions, blurred by so much,
    blur: float = 0.3
    # have this cosine similarity.
    min_similarity: float = 0.17
    # A walker starts a turn where the last one ended, so each segment within so long of a track's
    # ends also counts as this share of the track. More would let a stray end join two talkers.
    end_seconds: float = 0.5
    end_weight: float = 0.3
    # A fragment is heard within this reach and time of another source, in this share of its
    # segments. It is that source's echo, or its quick steps. More reach or time takes a neighbour's
    # remarks for fragments.
    fragment_reach: float = 0.55
    fragment_seconds: float = 1.4
    fragment_share: float = 0.6
    # A source that is heard for less may agree by chance, or be a knock.
    min_seconds: float = 0.7
    # If fewer talkers are found than there are said to be, all distances count as this much more.
    closer_look: float = 2


@dataclass(frozen=True)
class Neighbours:
    """Splitting a source into the seats of people who sit close together."""

    # Positions are replaced by their median over so long to either side, which drops stray ones.
    median_seconds: float = 0.5
    # The blur that shows an empty place.
    blur: float = 0.03
    # A place is empty if it has less than this share of the segments of the seat on either side.
    empty: float = 0.15
    # Each neighbour speaks for so long at a time, on average. Echoes are briefer.
    min_turn_seconds: float = 1.4
    # A change of talker covers this share of the distance between the seats at once.
    min_jump: float = 0.5


@dataclass(frozen=True)
class Crosstalk:
    """Finding those who speak while another does."""

    # A bin belongs to a segment's first position if that explains this share of its phases.
    explained: float = 0.5
    # The other bins give a second position if it fits so many standard deviations well.
    min_score: float = 4.0
    # A seat has so many second positions within this radius.
    min_segments: int = 3
    seat_radius: float = 0.15
    # In a long recording, stray ones agree by chance. There it needs this share of all segments.
    min_share: float = 0.01
    # It is split from a source that is elsewhere during this share of them.
    min_shared: float = 0.5
    # It is a wall if its level in dB correlates with a talker's by more than this.
    echo_correlation: float = 0.2


@dataclass(frozen=True)
class Classes:
    """The mixture model of the sources' places."""

    # Higher bins cost as much as the others, and seldom hold speech.
    highest_hertz: float = 4800
    # A class covers so much of a walk. Smaller ones have few frames, and then fit anything.
    place_radius: float = 0.8
    # More classes for one source only cost time.
    max_places: int = 8
    # A class also gets this much of a frame of noise, for the bins in which it has not been heard.
    shrinkage: float = 0.3
    # How often the covariances are fitted. With more, a talker's class learns the noises and other
    # voices beside it.
    iterations: int = 2
    # How often the priors are fitted for each of those.
    prior_steps: int = 8
    # Frames share their evidence over so long to either side,
    prior_seconds: float = 0.024
    # and no class is ever ruled out.
    min_prior: float = 1e-3


@dataclass(frozen=True)
class Voicing:
    """Finding the harmonics of a voice."""

    # The range of pitch.
    pitch_hertz: tuple[float, float] = (70, 400)
    # The band in which even a low voice's harmonics are clear.
    harmonics_hertz: tuple[float, float] = (100, 1000)
    # Ripple that lasts so long to either side is a machine's tone or a resonance, and is taken out.
    steady_seconds: float = 0.36
    # How well the spectrum's ripple has to correlate with a cosine. Lower values let noise in.
    min_correlation: float = 0.45
    # A voice's pitch changes by less than this share in a frame. The peaks of noise jump about.
    max_pitch_step: float = 0.08


@dataclass(frozen=True)
class Talkers:
    """Telling talkers from noises. Lower values take babble for a talker, higher lose remarks."""

    # A talker is voiced for so long, about a word's worth,
    min_voiced_seconds: float = 0.19
    # on top of this share of the frames that they fill.
    min_voiced_share: float = 0.15
    # The first voice needs only this share of that, since to find nobody is the worse mistake.
    first_voice: float = 0.7
    # A source that is so far below the first voice
    faint_db: float = 8
    # also needs this share, less a word's worth. In a long recording a machine gathers voiced
    # frames, but what a quiet talker fills is mostly vowels.
    min_faint_share: float = 0.3
    # One that is only heard beside another needs this share, since it may be that one's echo.
    min_hidden_share: float = 0.3


@dataclass(frozen=True)
class SpeechCheck:
    """Asking a voice activity model which sources speak."""

    # The model knows no narrower band.
    min_sample_rate: int = 8000
    # It hears the frames of which a source has this share, on average over so long to either side,
    min_share: float = 0.3
    share_seconds: float = 0.05
    # and so much before and after them.
    margin_seconds: float = 0.2
    # A source is judged by the best stretch of this length. A bark can pass for a syllable.
    sentence_seconds: float = 1.0
    # A voice with a lower probability of speech there is no talker,
    least: float = 0.3
    # and a clear noise with this one is a whisperer.
    sure: float = 0.8


@dataclass(frozen=True)
class Conversation:
    """Telling a conversation from an empty room."""

    # Within so long,
    sentence_seconds: float = 2.0
    # a sentence is voiced for so long, and in this share of the frames that it fills.
    min_voiced_seconds: float = 0.4
    min_voiced_share: float = 0.3
    # So long before and after one, a talker's sounds need no proof that they are speech.
    reach_seconds: float = 4.0


@dataclass(frozen=True)
class Recounting:
    """Looking for talkers whom the delays have missed."""

    # FastDIVA gets so much of the recording at a time,
    excerpt_seconds: float = 15
    # and separates one excerpt for so much of it, which bounds the time that it takes.
    one_per_seconds: float = 30
    # In a shorter clip, two voices cannot be shown to be independent.
    min_seconds: float = 3
    # An excerpt is passed over if a channel is off for more than this share of it.
    max_muted: float = 0.2
    # Two voices speak at once if they do so for this long. A walker's parts meet more briefly.
    at_once_seconds: float = 1.0
    # Talkers who are known are separated too, if this share of their turns overlaps.
    crosstalk_share: float = 0.5


@dataclass(frozen=True)
class Separation:
    """FastDIVA on an excerpt."""

    # It is asked for at least so many sources, since with fewer a third talker spoils both others,
    min_sources: int = 3
    # and for at most so many, since each costs as much as the first.
    max_sources: int = 4
    # The source model takes most of the time, so fewer would save little.
    subbands: int = 128
    iterations: int = 10


@dataclass(frozen=True)
class Independence:
    """Telling voices from FastDIVA's spare outputs."""

    # The band in which the source model's mask shows speech.
    voice_hertz: tuple[float, float] = (60, 5000)
    # The presence of a voice while it speaks is what this share of the frames reach.
    peak_share: float = 0.05
    # Up to this share of that is left while it is silent.
    silent: float = 0.2
    # Envelopes are compared in so many bands, less their mean over so long to either side,
    bands: int = 16
    syllable_seconds: float = 0.24
    # over so long to either side, and at lags up to this, since reverberation comes late.
    around_seconds: float = 0.6
    lag_seconds: float = 0.05
    # Two are one voice if they correlate by more than this within the bands, or this across them.
    max_correlation: float = 0.45
    max_broadband: float = 0.65
    # A voice's speech is within so much of the loudest one's, and its own for this share of the
    # time. The model doubts a faint voice, so these levels are twice as far apart as the talkers.
    loud_db: float = 12
    loud_own: float = 0.35
    # These will also do,
    faint_db: float = 24
    faint_own: float = 0.8
    # if the output has this share of the microphone's power, which a distant noise has not,
    min_power: float = 0.115
    # and if, beside a steady rest of this share,
    steady_rest: float = 0.09
    # its presence reaches this, unlike that of music, machines and stray bands of a talker,
    clear_peak: float = 0.5
    # and this share of its power is surely speech, unlike that of babble.
    min_speech: float = 0.33


@dataclass(frozen=True)
class Turns:
    """Marking the turns."""

    # A talker speaks where they have this share of the spectrum. Less finds more of the quieter
    # voice in an overlap, and takes more of the louder one's reverberation for it.
    min_share: float = 0.1
    # That is averaged over so long to either side.
    share_seconds: float = 0.05
    # Each stretch must also reach this share, which another voice's reverberation seldom does.
    min_peak: float = 0.4
    # This is enough within a turn, where the talker may be going on under a louder voice.
    faint_peak: float = 0.15
    # A shorter pause belongs to the turn,
    max_pause_seconds: float = 1.0
    # and a shorter turn is a stray sound.
    min_seconds: float = 0.25
    # Words begin and end below the noise. Reverberation covers some of the end.
    lead_seconds: float = 0.08
    trail_seconds: float = 0.05


@dataclass(frozen=True)
class Doubts:
    """When to warn. None of this changes the turns."""

    # This share of a talker's segments may lie on the wrong side of a change of places.
    stray_share: float = 0.03
    # A new place is an old one with its channels rotated if they are this close.
    rotated_radius: float = 0.08
    # A talker has a seat before or after such a change if they are heard there for so long.
    seat_seconds: float = 1.0
    # A source that is not a voice may be a whisper if it is so far above the noise for so long.
    unvoiced_db: float = 14
    unvoiced_seconds: float = 1.0


LISTENING = Listening()
DELAYS = Delays()
POSITIONS = Positions()
MUTING = Muting()
LEVELS = Levels()
TRACKING = Tracking()
MERGING = Merging()
NEIGHBOURS = Neighbours()
CROSSTALK = Crosstalk()
CLASSES = Classes()
VOICING = Voicing()
TALKERS = Talkers()
SPEECH_CHECK = SpeechCheck()
CONVERSATION = Conversation()
RECOUNTING = Recounting()
SEPARATION = Separation()
INDEPENDENCE = Independence()
TURNS = Turns()
DOUBTS = Doubts()
