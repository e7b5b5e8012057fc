"""What the solver is asked to do."""

from dataclasses import dataclass, replace

from torch import Tensor, nn

from torchdiva.functional.common.frames import OVERLAP

# Windows of four hops, 128 ms, hold most of a room's response.
HOP_SECONDS = 0.032
# WPE predicts best from short hops, and leaves a response that their windows hold.
DRY_HOP_SECONDS = 0.012


@dataclass(frozen=True)
class Tuning:
    """The constants in which the default differs from the paper.

    Attributes:
        loading: The diagonal loading, as a share of each bin's power. Zero is the rounding error.
        variance_floor: The share of the overall variance that is added to each block's before
            dividing by it, so that a block in which the source is silent does not dominate.
        per_block_score: Whether the source model sees unit variance in each block
            (equation 10), or over the whole item.
        releases_constraint: Whether the symmetric scheme starts its sources in order and ends
            without the orthogonality constraint.
        is_robust: Whether dropouts, transients, hum and rumble are looked for and dealt with.
        block_frames: The most frames in a block, unless the blocks are counted.
        is_dry: Whether the input was dereverberated, so that the rest holds none of the talker.
    """

    loading: float
    variance_floor: float
    per_block_score: bool
    releases_constraint: bool
    is_robust: bool = False
    # 1.5 s at the front end's hop: a walker stays within a beam, and a covariance is steady.
    block_frames: int = 48
    is_dry: bool = False

    @property
    def hop_seconds(self) -> float:
        """The hop that the layer assumes, since a spectrogram does not tell its own."""
        return DRY_HOP_SECONDS if self.is_dry else HOP_SECONDS

    def frames(self, seconds: float) -> int:
        return round(seconds / self.hop_seconds)

    def bins(self, hertz: float) -> int:
        """How many there are up to this frequency."""
        return round(hertz * OVERLAP * self.hop_seconds) + 1


PAPER = Tuning(loading=0.0, variance_floor=0.0, per_block_score=True, releases_constraint=False)
SPEECH = Tuning(
    loading=2e-6,
    variance_floor=0.15,
    per_block_score=False,
    releases_constraint=True,
    is_robust=True,
)
DRY_SPEECH = replace(SPEECH, block_frames=96, is_dry=True)


@dataclass(frozen=True)
class SubbandSchedule:
    """How a source model is used on a few of the bins.

    Attributes:
        iterations: How often it is asked there. Only its last answer is applied to all bins.
        steps: The Newton steps that each earlier answer is used for.
    """

    iterations: int
    steps: int


@dataclass(frozen=True)
class SolverSettings:
    """The settings of one call. `FastDIVA` describes them."""

    num_sources: int
    num_iterations: int
    scheme: str
    source_model: nn.Module
    ref_channel: int
    hessian: str
    refine: bool
    scaling: str
    checkpoint: bool
    tolerance: float | None
    tuning: Tuning
    is_real: bool
    backend: str = "auto"
    # Whether `ref_channel` yields to a microphone that is clearly better.
    chooses_reference: bool = False
    # None unless the source model can find the talker in a few of the bins.
    subband: SubbandSchedule | None = None
    # Whether the source model can tell which of two outputs holds the louder speech.
    compares_candidates: bool = False
    # While the iterations run, the mask that steers the source model, if there is one.
    pilot: Tensor | None = None
