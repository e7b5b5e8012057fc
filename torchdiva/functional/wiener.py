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

from torchdiva.functional.algebra import blend
from torchdiva.functional.images import FAINT, NEIGHBOUR_WEIGHT, Images, split_power
from torchdiva.functional.mixture import Mixture

# The weight that a mask of one still leaves to the rest: masks are not that sure.
MASK_DOUBT = 0.1

# From gains to what gives, for any filters, the correlation of x with their output at those gains.
Weigh = Callable[[Tensor], Callable[[Tensor], Tensor]]
# From the filters that give y and y + e, to each block's correlation of x with the goal.
Goal = Callable[[Tensor, Tensor], Tensor]
# A source model's `presence`, with its context given.
Judge = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


def refine(
    mixture: Mixture,
    w: Tensor,
    listeners: list[Tensor],
    set_goal: Callable[[Weigh, Tensor, Tensor], Goal],
) -> list[Tensor]:
    """The filters that give each source as heard by each of the `listeners`.

    Args:
        mixture: The signals.
        w: FastDIVA's separating vectors.
        listeners: Filters for microphones. The presence is judged at the first.
        set_goal: One of the two functions below. It gets |y|² and |e|².
    """
    images = Images.of(mixture, w)

    def weigh(gains: Tensor) -> Callable[[Tensor], Tensor]:
        kernels = mixture.kernels
        if len(listeners) == 1:  # The matrices are worth forming only if they are used again.
            return partial(kernels.weighted_correlation, x=mixture.x, weights=gains)
        return partial(kernels.multiply, kernels.covariance(mixture.x, gains))

    heard = [images.at(microphone) for microphone in listeners]
    goal = set_goal(weigh, *split_power(mixture, heard[0], listeners[0]))

    def fit(image: Tensor, microphone: Tensor) -> Tensor:
        correlation = goal(image, microphone)
        correlation = mixture.kernels.with_neighbours(correlation, NEIGHBOUR_WEIGHT)
        return mixture.kernels.solve(images.covariances, correlation[..., None])[..., 0]

    return list(map(fit, heard, listeners))


def blind_goal(
    weigh: Weigh, source: Tensor, rest: Tensor, *, frames: Tensor, mask: Tensor | None
) -> Goal:
    """m (y + κe), which takes one pass over the data since κ is constant in time."""
    present = weigh(power_ratio(source, rest, mask))
    kappa = leak(source, rest, frames[:, None, None, None])[..., None]
    return lambda image, whole: present(blend(image, whole, kappa))


def judged_goal(weigh: Weigh, source: Tensor, rest: Tensor, *, judge: Judge) -> Goal:
    """y and e, each with the gains that a source model gives it."""
    in_source, in_rest = map(weigh, ask(judge, source, rest))
    return lambda image, whole: in_source(image) + in_rest(whole - image)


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
