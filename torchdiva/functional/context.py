"""What a source model is told."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from torchdiva.functional.algebra import inner, squared
from torchdiva.functional.images import Images
from torchdiva.functional.mixture import Mixture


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
    # For the package's own models: the backend, and `Reference.edges`.
    _fused: bool = False
    _edges: Tensor | None = None


@dataclass(frozen=True)
class Reference:
    """What a context takes from the reference microphone, which no iteration changes.

    Attributes:
        filter: The one that gives the microphone.
        spectrum: As in `Context`.
        correlation: Of the mixture with the microphone at unit variance.
        edges: If the bins are scouts, those of the stretches of bins that they stand for.
    """

    filter: Tensor
    spectrum: Tensor
    correlation: Tensor
    edges: Tensor | None = None

    @staticmethod
    def of(mixture: Mixture, microphone: Tensor) -> "Reference":
        power = mixture.overall_variance(microphone)
        # At unit variance before it is squared, so that the gradient stays in range in faint bins.
        correlation = mixture.kernels.multiply(mixture.covariance, microphone * power.rsqrt())
        if mixture.towers is not None:
            power = power * mixture.towers.spectrum_gains**2
        spectrum = power * power.sum(2, keepdim=True).reciprocal()
        return Reference(microphone, spectrum[..., 0], correlation)


def describe(mixture: Mixture, w: Tensor, reference: Reference) -> Context:
    """The context of outputs wᴴx of unit variance."""
    return Context(
        spectrum=reference.spectrum,
        share=squared(inner(w, reference.correlation))[..., 0],
        valid=mixture.blocks.valid,
        split=lambda: Images.of(mixture, w).split(reference.filter),
        _fused=mixture.kernels.fused,
        _edges=reference.edges,
    )
