"""What a source model is told."""

from collections.abc import Callable
from dataclasses import dataclass, field

from torch import Tensor

from torchdiva.functional.common.algebra import inner, squared
from torchdiva.functional.common.images import smoothed_image, split_power
from torchdiva.functional.common.statistics import Mixture
from torchdiva.kernels import ops


@dataclass(frozen=True, kw_only=True)
class Context:
    """What a source model may know besides the outputs. The layer makes it.

    Attributes:
        spectrum: Each bin's part in the power at the reference microphone, (batch, 1, freq, 1).
            Bins that hum or rumble count for little.
        share: How much of that power each output explains, from 0 to 1, (batch, source, freq, 1).
        valid: False in the padding, (batch, 1, 1, frame).
        split: Called, it gives the power at the reference microphone of each output and of all the
            rest, both (batch, source, freq, frame) and relative to the bin's mean there.
    """

    spectrum: Tensor
    share: Tensor
    valid: Tensor
    split: Callable[[], tuple[Tensor, Tensor]]
    _subband_edges: Tensor | None = field(default=None, init=False, repr=False)
    _is_mask_enough: bool = field(default=False, init=False, repr=False)


@dataclass(frozen=True, kw_only=True)
class SolverContext(Context):
    """With what only the package's own models read."""

    # As in `Reference`.
    _subband_edges: Tensor | None = None
    # That only the first of the gains from `presence` will be read.
    _is_mask_enough: bool = False


@dataclass(frozen=True)
class Reference:
    """The reference microphone, and what a context takes from it. No iteration changes it.

    Attributes:
        unit: The microphone at unit variance.
        spectrum: As in `Context`.
        correlation: Of the mixture with `unit`.
        gains: Those that turn its rumble down, if it may have any.
        subband_edges: If each bin stands for a sub-band, the edges of those.
    """

    microphone: Tensor
    unit: Tensor
    spectrum: Tensor
    correlation: Tensor
    gains: Tensor | None
    subband_edges: Tensor | None = None

    @staticmethod
    def of(mixture: Mixture, microphone: Tensor, gains: Tensor | None) -> "Reference":
        power = mixture.overall_variance(microphone)
        # At unit variance before it is squared, so that the gradient stays in range in faint bins.
        unit = microphone * power.rsqrt()
        correlation = ops.multiply(mixture.covariance, unit)
        if gains is not None:
            power = power * gains**2
        spectrum = power * power.sum(2, keepdim=True).reciprocal()
        return Reference(microphone, unit, spectrum[..., 0], correlation, gains)


@ops.composite
def overlap(left: Tensor, right: Tensor) -> Tensor:
    """|leftᴴ right|², as scalars."""
    return squared(inner(left, right))


def describe(mixture: Mixture, reference: Reference, w: Tensor) -> Context:
    """The context of outputs wᴴx of unit variance."""

    def split() -> tuple[Tensor, Tensor]:
        image = smoothed_image(mixture, w, reference.unit)
        return split_power(mixture.x, image, reference.unit, mixture.blocks)

    return SolverContext(
        spectrum=reference.spectrum,
        share=overlap(w, reference.correlation)[..., 0],
        valid=mixture.blocks.valid,
        split=split,
        _subband_edges=reference.subband_edges,
    )
