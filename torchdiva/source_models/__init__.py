"""Source models: what tells the wanted source from the rest.

A source model is any `nn.Module` with

    forward(power, context) -> weights

`power` is |s̄|², the power of the current outputs at unit variance in every bin, shaped
(batch, source, freq, frame) and zero in the padding. `weights` is the r of the score φ = s̄* r:
positive, large where the source is absent, and shaped as `power` or with one bin for all.

For the paper's Hessian a model may also have `slope(power, weights, context)`, which gives
∂r/∂|s̄|² within a bin. Without it the slope counts as zero, which suits many bins but not few.

For the final Wiener filter a model may have `presence(source, rest, context)`. It gets the two
powers of `context.split()` and returns two gains of that shape, from 0 to 1: how much of the
output, and how much of the rest, belongs to the source.
"""

from torchdiva.functional.common.context import Context
from torchdiva.source_models.fixed import Laplace, Rational, Speech
from torchdiva.source_models.neural import Neural

__all__ = ["Context", "Laplace", "Neural", "Rational", "Speech"]
