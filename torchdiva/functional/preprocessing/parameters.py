"""The tuned numbers of preprocessing. Factors are of power, unless they say otherwise."""

from dataclasses import dataclass

from torchdiva.functional.common.parameters import Seconds


@dataclass(frozen=True)
class Mirroring:
    """Which ends of a recording are smooth enough to be mirrored."""

    # Those whose root-mean-square frequency is below this,
    smooth_hertz: float = 400
    # and, at low rates, below this share of the rate.
    smooth_share: float = 1 / 20


@dataclass(frozen=True)
class Wind:
    """Finding gusts, and turning them down."""

    # Wind is strongest here. The band stays clear of offsets and drift.
    low_band_hertz: tuple[float, float] = (30, 130)
    # This has little wind, and shows the microphones' gains and whether they hear the same.
    high_band_hertz: tuple[float, float] = (3000, 7000)
    # About so many bins stand for a band. More are steadier, and cost time in every call.
    bins_per_band: int = 16
    # Another microphone explains less than this share of a windy one's low band. A higher limit
    # finds fainter wind, and takes more sound for wind.
    max_coherence: float = 0.5
    # Microphones are neighbours if their high bands rise and fall with this correlation. A lower
    # limit copes with stronger wind, and takes microphones that are far apart for an array.
    min_correlation: float = 0.6
    # A gust has so many times the power of a neighbour, and of its own high band. Steady noise
    # seldom gets there by chance.
    gust: float = 10.0
    # It also has so many times its own microphone's usual power, which a hum never does.
    swell: float = 2.0
    # Meanwhile the high bands stay within this factor. A wider one takes a hissing fault for wind.
    agreement: float = 4.0
    # Gusts are suppressed where they fill this share of so many seconds, which a thump does not.
    gusty_share: float = 0.25
    gusty_seconds: float = 3.0
    # Powers are averaged over so many hertz and seconds. More is steadier, and blurs the gusts.
    smoothing_hertz: float = 100
    smoothing_seconds: float = 0.08
    # A microphone keeps so many times the power of the quietest. Less removes more wind and speech.
    margin: float = 2.0
    # At this frequency the margin has doubled, since there is less wind and sound differs more.
    margin_hertz: float = 2000
    # With less than this share of the loudest high band, a microphone has dropped out.
    dropout: float = 1e-3


@dataclass(frozen=True)
class Channels:
    """Which channels are used, and which is the reference."""

    # Beside the best channel's working frames, a channel with this share of them is worth mending,
    mendable: float = 0.2
    # and with this share fit to be the reference.
    usable: float = 0.7
    # A microphone is clearly better if its level varies this many times as much: less noise and
    # reverberation then fill the pauses. Those of a compact array differ by less.
    clearer: float = 1.4
    # A stand-in's level is matched once so many frames, each a sample of it, have been compared,
    match_frames: int = 12
    # in steps of so many decibels,
    match_step_db: float = 0.5
    # and by at most this factor in amplitude, 12 dB.
    max_match_gain: float = 4.0
    # Channels are copies if their phases correlate by this much.
    copy_correlation: float = 0.999
    # One in so many of the probed bins will do to tell.
    copy_stride: int = 16


@dataclass(frozen=True)
class Dropouts:
    """Finding the frames in which a channel fails. Its bins and frames are samples of a test."""

    # With fewer bins a frame says too little, and only whole channels are judged.
    min_bins: int = 32
    # The most that are looked at.
    probe_bins: int = 64
    # A channel is silent 60 dB below the loudest,
    silent: float = 1e-6
    # and may be idle 20 dB below it.
    idle: float = 1e-2
    # A fall of 6 dB, of one channel alone and for a moment, is a gap shorter than a window.
    dip: float = 0.25
    # Agreement is summed over so many frames to either side.
    agreement_frames: int = 4
    # In standard deviations of what chance gives: below this a channel is unrelated to the others,
    unrelated: float = 2.5
    # and above this it vouches that the array hears something.
    related: float = 6.0
    # In units of the swing in level that chance gives: hiss stays below this,
    steady: float = 1.6
    # and a channel above this hears something.
    lively: float = 2.0


@dataclass(frozen=True)
class Filling:
    """The prediction of a channel's faulty frames."""

    # A gap is filled from the channels that work all through its stretch. Each stretch takes a fit
    # of its own, so a count of frames keeps that cost in step with the rest.
    stretch_frames: int = 64
    # As a share of the bin's power. With less, rounding changes a gradient by over 10⁻³.
    loading: float = 3e-5


@dataclass(frozen=True)
class Transients:
    """Telling knocks, pops and clicks from speech."""

    # A sound is sustained if it fills half of the frames within so long to either side.
    sustain: Seconds = Seconds(0.19, dry=0.14)
    # The loudest frames of speech seldom pass this factor of its loudest sustained power.
    crest: float = 5.0
    # Where they do, the filters still suit them. Past this factor, that is not to be expected.
    foreign: float = 15.0
    # Shorter windows than this show sharper peaks, so they are averaged to span it.
    span_seconds: float = 0.1


@dataclass(frozen=True)
class HumSearch:
    """Finding steady tones."""

    # At most so many are sought,
    max_tones: int = 12
    # in the lowest of so many parts of the bins.
    parts: int = 4
    # No voice holds its phase so long, and no room rings so long.
    hold: Seconds = Seconds(0.5, dry=0.38)
    # A tone sets its bin's phase in this share of the frames.
    purity: float = 0.6
    # Noise reaches a purity² · frames of so much in one bin of 100,000.
    by_chance: float = 24
    # As shares of the power in those bins: one tone that matters,
    loud: float = 0.03
    # and the others that then go with it.
    audible: float = 1e-3
    # A tone's phase is averaged over so long to either side.
    smoothing: Seconds = Seconds(0.77, dry=0.58)
    # A window of any length spreads a tone over so many bins to either side, down to -50 dB.
    leakage_bins: int = 5


@dataclass(frozen=True)
class RumbleSearch:
    """Finding the steady bins that drown speech. It ranks bins, so it counts them at any hop."""

    # Speech fills at least so many bins,
    speech_bins: int = 48
    # and its loudest are within this factor of the last of those.
    speech_range: float = 4.0
    # At this factor, no filter finds speech in a bin.
    hopeless: float = 100
    # Rumble is turned down once its power passes this share of the last bin's.
    ceiling: float = 1 / 8
    # No voice reaches down to so many bins next to DC, so those need not be steady.
    dc_bins: int = 3
    # So many bins beside rumble may be its skirts, which are no louder than speech and hold none.
    skirt_bins: int = 8
    # E|x|⁴ / (E|x|²)² is 1 for hum, 2 for rumble and 3 for drift. Speech mostly has more than this
    kurtosis: float = 3.5
    # in a recording so long.
    long: Seconds = Seconds(3.07, dry=2.3)
    # But in one so short it need not pause,
    short: Seconds = Seconds(0.77, dry=0.58)
    # and only a tone counts as steady.
    tone_kurtosis: float = 1.3
    # In the quietest fifth of the frames, a steady bin keeps this share of its mean power.
    persistence: float = 0.6


MIRRORING = Mirroring()
WIND = Wind()
CHANNELS = Channels()
DROPOUTS = Dropouts()
FILLING = Filling()
TRANSIENTS = Transients()
HUM = HumSearch()
RUMBLE = RumbleSearch()
