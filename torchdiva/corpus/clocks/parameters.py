"""The tuned numbers of comparing two devices."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Envelopes:
    """How the rise and fall of the level places one recording in another."""

    frame_seconds: float = 0.04
    hop_seconds: float = 0.02
    band_starts_hz: tuple[float, ...] = (150, 400, 700, 1100, 1600, 2200, 3000)
    # A band's floor is this quantile of its power, and at most 40 dB below its mean.
    floor_quantile: float = 0.1
    lowest_floor: float = 1e-4
    # Over so long, steady noise never comes to so many times its floor.
    smoothing_seconds: float = 0.2
    above_floor: float = 5.0
    # So much is read at a time.
    block_seconds: float = 10.0


@dataclass(frozen=True)
class Excerpts:
    """The stretches in which the waveforms are compared."""

    seconds: float = 10.24
    max_count: int = 32
    # Less than this tells nothing.
    min_seconds: float = 0.8
    # So much shows that the files of one recorder are in step.
    glance_seconds: float = 1.92
    # Long frames hold the reverberation. They are halved until an excerpt has so many.
    frame_seconds: float = 0.32
    min_frames: int = 12
    # Telephones have this band too.
    top_hz: float = 3900.0
    # A bin counts as far as it exceeds so many times its median, which hum never does.
    above_median: float = 2.0


@dataclass(frozen=True)
class Drift:
    """The search for the drift."""

    max_drift: float = 1e-3
    # Neighbouring candidates slip apart by so much over all that is compared.
    step_seconds: float = 5e-6
    # The vote is among so many blocks, of at least so many frames.
    max_blocks: int = 96
    min_frames: int = 2
    # It may change the rough drift by so much, or by what slips so far over all blocks.
    max_change: float = 2e-4
    max_slip_seconds: float = 0.02
    # A pair of blocks that misses a drift by so much gives it half its vote.
    tolerance_seconds: float = 1.5e-5
    # A talker's movement looks like drift, but does not get so many times the votes for none.
    lead: float = 1.5
    # So small a slip over the whole recording does no harm.
    harmless_seconds: float = 6e-5


@dataclass(frozen=True)
class Offset:
    """The search for the offset, which the sound's own travel blurs."""

    # So many frames give one correlation, whose peaks count from so many standard deviations.
    frames: int = 6
    min_peak: float = 4.5
    # A block whose peak is so high has half a vote.
    clear_peak: float = 12.0
    # This share of the peaks is ignored at either end.
    outliers: float = 0.1
    # Reflections spread further, but their middle is known to within this.
    max_spread_seconds: float = 0.008
    # Microphones on one table differ by so much, and those across a room by so much.
    near_seconds: float = 0.002
    far_seconds: float = 0.05


@dataclass(frozen=True)
class Evidence:
    """What shows that two devices heard the same."""

    # In standard deviations of what unrelated waveforms give.
    coherence: float = 8.0
    # The correlation of the onsets, times the root of an excerpt's seconds.
    likeness: float = 1.4
    # So much of the sound must agree, since unrelated takes may share a jingle.
    agreeing: float = 0.4
    # If more than this is found at other times, a device has paused or dropped samples.
    straying: float = 0.1
    # Tracks take turns if several are active for less than this share of the time that any is.
    at_once: float = 0.2
    # A device with less sound than this heard nothing.
    sound_seconds: float = 0.2
    # Of devices that cannot be aligned, the first is used unless another heard so many times more.
    clearly_more: float = 1.25
    # Each is compared with so many before and after it, or many takes would take long.
    neighbours: int = 8


ENVELOPES = Envelopes()
EXCERPTS = Excerpts()
DRIFT = Drift()
OFFSET = Offset()
EVIDENCE = Evidence()
