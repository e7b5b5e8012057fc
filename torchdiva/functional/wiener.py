"""From FastDIVA's output to a Wiener filter for each block. This step is not in the paper.

One constant filter cannot pass all of a talker who moves or reverberates, and it leaves noise in.
But its output y, beside the rest e = x_ref − y, shows where the talker is: the presence is
m = |y|² / (|y|² + |e|²). The filter of each block is the one that comes closest to m (y + κe),
where the leak κ, from 0 to 1, says how much of the talker is to be found in the rest. A source
model may give the two gains, m and mκ, itself.
"""

from collections.abc import Callable
from functools import partial

from torch import Tensor

from torchdiva.functional.algebra import blend, divide
from torchdiva.functional.images import NEIGHBOUR_WEIGHT, Images, split_power
from torchdiva.functional.kernels import Kernels
from torchdiva.functional.mixture import Mixture
from torchdiva.functional.shortcuts import shortcut
from torchdiva.kernels.plain import FAINT

# The weight that a mask of one still leaves to the rest: masks are not that sure.
MASK_DOUBT = 0.1

# From the signals, and the filters that give y and y + e at each listener, to each block's
# correlation of x with the goal there. The presence is judged at the first listener.
Goal = Callable[[Kernels, Tensor, list[Tensor], list[Tensor]], list[Tensor]]
# A source model's `presence`, with its context given.
Judge = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


def refine(mixture: Mixture, w: Tensor, listeners: list[Tensor], goal: Goal) -> list[Tensor]:
    """From FastDIVA's vectors, the filters that give each source as these microphones hear it."""
    kernels, images = mixture.kernels, Images.of(mixture, w)
    deviation = mixture.overall_variance(listeners[0]).sqrt()
    wholes = [divide(microphone, deviation) for microphone in listeners]

    def fit(correlation: Tensor) -> Tensor:
        correlation = kernels.with_neighbours(correlation, NEIGHBOUR_WEIGHT)
        return kernels.solve(images.covariances, correlation[..., None])[..., 0] * deviation

    return list(map(fit, goal(kernels, mixture.x, list(map(images.at, wholes)), wholes)))


def goal_for(judge: Judge | None, mask: Tensor | None, listeners: int) -> Goal:
    if judge:
        return partial(judged_goal, judge=judge)
    if mask is not None or listeners > 1:
        return partial(blind_goal, mask=mask)
    return lambda kernels, x, images, wholes: [blind_correlation(kernels, x, *images, *wholes)]


def blind_goal(
    kernels: Kernels, x: Tensor, images: list[Tensor], wholes: list[Tensor], *, mask: Tensor | None
) -> list[Tensor]:
    """m (y + κe), which takes one pass over the data since κ is constant in time."""
    source, rest = split_power(kernels, x, images[0], wholes[0])
    kappa = leak(source, rest, kernels.blocks.lengths[:, None, None, None])[..., None]
    filters = [blend(image, whole, kappa) for image, whole in zip(images, wholes, strict=True)]
    return _correlate(kernels, x, filters, power_ratio(source, rest, mask))


@shortcut
def blind_correlation(kernels: Kernels, x: Tensor, image: Tensor, whole: Tensor) -> Tensor:
    """The `blind_goal` of the usual call, with one listener and no mask."""
    return blind_goal(kernels, x, [image], [whole], mask=None)[0]


def judged_goal(
    kernels: Kernels, x: Tensor, images: list[Tensor], wholes: list[Tensor], *, judge: Judge
) -> list[Tensor]:
    """y and e, each with the gains that a source model gives it."""
    for_source, for_rest = ask(judge, *split_power(kernels, x, images[0], wholes[0]))
    rests = [whole - image for image, whole in zip(images, wholes, strict=True)]
    parts = _correlate(kernels, x, images, for_source), _correlate(kernels, x, rests, for_rest)
    return [source + rest for source, rest in zip(*parts, strict=True)]


def ask(judge: Judge, source: Tensor, rest: Tensor) -> list[Tensor]:
    """The gains that a source model gives y and e."""
    gains = judge(source, rest)
    shapes = [tuple(gain.shape) for gain in gains]
    if not isinstance(gains, tuple | list) or shapes != [tuple(source.shape)] * 2:
        raise ValueError(
            f"Expected the source model's presence to return two tensors of shape "
            f"{tuple(source.shape)}, found {shapes}."
        )
    return [gain.to(source.dtype) for gain in gains]


def power_ratio(source: Tensor, rest: Tensor, mask: Tensor | None) -> Tensor:
    """The presence m, with a mask as its prior."""
    if mask is not None:
        source, rest = mask * source, (1 + MASK_DOUBT - mask) * rest
    return source / (source + rest).add_(FAINT)


def leak(source: Tensor, rest: Tensor, frames: Tensor) -> Tensor:
    """κ: how far the power of the rest rises and falls with the source's, in each bin.

    If the separation is exact the two are independent, and the leak is zero.
    """
    frames = frames.clamp_min(1)
    joint = (source * rest).sum(-1, keepdim=True) / frames
    source, rest = (power.sum(-1, keepdim=True) / frames + FAINT for power in (source, rest))
    return (joint / (source * rest) - 1).clamp_min(0).tanh()


def _correlate(kernels: Kernels, x: Tensor, filters: list[Tensor], gains: Tensor) -> list[Tensor]:
    """x with the output of each of the filters, at these gains."""
    if len(filters) == 1:  # The matrices are worth forming only if they are used again.
        return [kernels.weighted_correlation(filters[0], x, gains)]
    covariances = kernels.covariance(x, gains)
    return [kernels.multiply(covariances, one) for one in filters]
