"""From the bins to the bands that the learned source model hears, and back."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdiva.kernels import ops


class Correction(NamedTuple):
    """A level for each band, plus shares of both powers' detail within the band.

    Attributes:
        source: The level of the output, (..., freq, frame), as `summarize` gives it.
        rest: That of the rest.
        spread: From bands to bins, (freq, band). Each bin takes from two neighbouring bands.
        summary: From `summarize`.
        terms: The level and the two shares, (..., 3, band, frame).
    """

    source: Tensor
    rest: Tensor
    spread: Tensor
    summary: Tensor
    terms: Tensor


@ops.composite
def summarize(shares: Tensor, source: Tensor, rest: Tensor, floor: float) -> tuple[Tensor, ...]:
    """Five values for each band, (..., 5, band, frame), and the levels of both powers in each bin.

    The five are the means of those levels, the levels of the mean powers, and the mean presence.
    """

    def level(power: Tensor) -> Tensor:
        return (power + floor).log_()

    levels = level(source), level(rest)
    signals = *levels, source, rest, (levels[0] - levels[1]).sigmoid_()
    means = [shares.mT @ signal for signal in signals]
    return torch.stack([*means[:2], *map(level, means[2:4]), means[4]], -3), *levels


@ops.composite
def modulate(
    source: Tensor, rest: Tensor, spread: Tensor, summary: Tensor, terms: Tensor
) -> Tensor:
    """A `Correction` in each bin."""
    level, of_source, of_rest = terms.unbind(-3)
    offset = level - of_source * summary.select(-3, 0) - of_rest * summary.select(-3, 1)
    return (spread @ offset).addcmul_(spread @ of_source, source).addcmul_(spread @ of_rest, rest)


@ops.composite
def reweigh(weights: Tensor, reach: float, *correction: Tensor) -> Tensor:
    """The weights times e to the power of a `Correction`, which is held softly within the reach."""
    source, rest, spread, summary, terms = correction
    # tanh c = 2σ(2c) − 1 is quicker. The constants go to the bands and frames, which are few.
    share = modulate(source, rest, spread, summary, terms * (2 / reach)).sigmoid_()
    least = weights.log() - reach
    return torch.add(least, share, alpha=2 * reach, out=ops.spare(share, least)).exp_()
