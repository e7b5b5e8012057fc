"""The tuned numbers of the solver. Those that set it apart from the paper are in `Tuning`."""

from dataclasses import dataclass

from torchdiva.functional.common.settings import SubbandSchedule


@dataclass(frozen=True)
class Iterations:
    """How the iterations start and go on."""

    # Power iterations towards the principal component, as a start. It need not be reached.
    principal_steps: int = 4
    # Newton steps on one measurement of Vᵗ. They cost far less than a pass over the data.
    steps_per_pass: int = 6
    # The share of the iterations in which sources yield to earlier ones: enough to pick a talker.
    ordered_share: float = 0.2
    # The weight of a frame that a mask gives wholly to the source, so that Vᵗ is never empty.
    mask_floor: float = 0.01
    # So many iterations follow a pilot alone, since a source model holds on to whoever it is given.
    pilot_alone: int = 2


@dataclass(frozen=True)
class Candidates:
    """The comparison of two outputs, to choose whom to extract."""

    # The shares of the iterations for the first candidate, the second, and the first again. The
    # winner then takes the others.
    shares: tuple[float, float, float] = (0.3, 0.3, 0.2)
    # With fewer, neither would get far enough to be judged.
    min_iterations: int = 7
    # The second wins only by this factor, or rounding would decide when both hold the same talker.
    margin: float = 1.02
    # The presence is raised to this power before it masks a candidate. At 0.9 a point then keeps
    # 43% of its power, and at 0.5 less than 1%.
    strictness: int = 4
    # Below this frequency lie kick drums and bass notes, and little of a voice. It is left out,
    bass_hertz: float = 200
    # but never more than this share of the bins, in case a spectrogram has very few.
    bass_share: float = 1 / 8


@dataclass(frozen=True)
class Subbands:
    """Finding the talker in a few bins. The saving goes by their count, not their width."""

    # One bin in so many is used,
    stride: int = 8
    # but fewer than these would miss the harmonics of a voice.
    min_count: int = 64
    # With fewer bins in all, there is little to save.
    min_bins: int = 256
    # A call with fewer iterations takes them all on every bin.
    min_iterations: int = 4
    # `Speech` takes all of its iterations there, and more steps with each.
    for_speech: SubbandSchedule = SubbandSchedule(iterations=4, steps=12)
    # A network keeps the pace that it was trained at, and has an iteration left to see every bin.
    for_neural: SubbandSchedule = SubbandSchedule(iterations=3, steps=6)
    # The one pass over all bins takes the place of several, so it is used for more steps.
    full_band_steps: int = 12


ITERATIONS = Iterations()
CANDIDATES = Candidates()
SUBBANDS = Subbands()
