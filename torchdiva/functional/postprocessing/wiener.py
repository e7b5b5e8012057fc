"""From FastDIVA's output to a Wiener filter for each block. This step is not in the paper.

One constant filter cannot pass all of a talker who moves or reverberates, and it leaves noise in.
But its output y, beside the rest e = x_ref − y, shows where the talker is: the presence is
m = |y|² / (|y|² + |e|²). The filter of each block is the one that comes closest to the target
m (y + κe), where the leak κ, from 0 to 1, says how much of the talker is to be found in the rest.
A source model may give the two gains, m and mκ, itself.
"""

from collections.abc import Callable
from dataclasses import replace

from torch import Tensor, nn

from torchdiva.functional.common.algebra import FAINT, blend, divide
from torchdiva.functional.common.context import Context
from torchdiva.functional.common.images import image_at, smoothed, split_power
from torchdiva.functional.common.statistics import Mixture
from torchdiva.functional.postprocessing.parameters import RESTRAINT
from torchdiva.kernels import ops
from torchdiva.kernels.blocks import Blocks

# From the powers of y and e to the gains of each.
Presence = Callable[[Tensor, Tensor], list[Tensor]]


def fit(
    mixture: Mixture,
    w: Tensor,
    microphones: list[Tensor],
    mask: Tensor | None,
    presence: Presence | None,
) -> list[Tensor]:
    """The filters that give each source at these microphones. The first decides who is present."""
    x, blocks, covariances = mixture.x, mixture.blocks, smoothed(mixture.covariances)
    deviation = mixture.overall_variance(microphones[0]).sqrt()
    wholes = [divide(microphone, deviation) for microphone in microphones]
    images = [image_at(whole, w, covariances) for whole in wholes]
    if presence:
        correlations = _correlate_with_model(x, images, wholes, blocks, presence)
    elif mask is None and len(microphones) == 1:
        correlations = [wiener_correlation(x, images[0], wholes[0], blocks, FAINT)]
    else:
        correlations = _correlate_blindly(x, images, wholes, blocks, mask, FAINT)
    return [
        ops.solve(covariances, smoothed(correlation)[..., None])[..., 0] * deviation
        for correlation in correlations
    ]


def model_presence(model: nn.Module, context: Context) -> Presence | None:
    """The source model's `presence` in this context, if it has one."""
    if (method := getattr(model, "presence", None)) is None:
        return None

    def presence(source: Tensor, rest: Tensor) -> list[Tensor]:
        gains = method(source, rest, context=context)
        shapes = [tuple(gain.shape) for gain in gains]
        if not isinstance(gains, tuple | list) or shapes != [tuple(source.shape)] * 2:
            raise ValueError(
                f"Expected the source model's presence to return two tensors of shape "
                f"{tuple(source.shape)}, found {shapes}."
            )
        return [gain.to(source.dtype) for gain in gains]

    return presence


def model_mask(model: nn.Module, context: Context, source: Tensor, rest: Tensor) -> Tensor:
    """The presence m alone, from a source model that has one."""
    presence = model_presence(model, replace(context, _is_mask_enough=True))
    assert presence is not None
    return presence(source, rest)[0]


def leak(source: Tensor, rest: Tensor, frames: Tensor, floor: float = FAINT) -> Tensor:
    """κ: how far the power of the rest rises and falls with the source's, in each bin.

    If the separation is exact the two are independent, and the leak is zero.
    """
    frames = frames.clamp_min(1)
    joint = (source * rest).sum(-1, keepdim=True) / frames
    source, rest = (power.sum(-1, keepdim=True) / frames + floor for power in (source, rest))
    return (joint / (source * rest) - 1).clamp_min(0).tanh()


@ops.composite
def wiener_correlation(
    x: Tensor, image: Tensor, whole: Tensor, blocks: Blocks, floor: float
) -> Tensor:
    """`_correlate_blindly` for the usual call, with one microphone and no mask."""
    return _correlate_blindly(x, [image], [whole], blocks, None, floor)[0]


def _correlate_blindly(
    x: Tensor,
    images: list[Tensor],
    wholes: list[Tensor],
    blocks: Blocks,
    mask: Tensor | None,
    floor: float,
) -> list[Tensor]:
    """x with m (y + κe), where the filters `images` give y and `wholes` give y + e."""
    source, rest = split_power(x, images[0], wholes[0], blocks)
    kappa = leak(source, rest, blocks.lengths[:, None, None, None], floor)[..., None]
    filters = [blend(image, whole, kappa) for image, whole in zip(images, wholes, strict=True)]
    if mask is not None:  # It is the prior of the presence.
        source, rest = mask * source, (1 + RESTRAINT.mask_doubt - mask) * rest
    return _correlate(x, filters, source / (source + rest).add_(floor), blocks)


def _correlate_with_model(
    x: Tensor, images: list[Tensor], wholes: list[Tensor], blocks: Blocks, presence: Presence
) -> list[Tensor]:
    """x with the sum of y and e, each at the gains that a source model gives it."""
    for_source, for_rest = presence(*split_power(x, images[0], wholes[0], blocks))
    rests = [whole - image for image, whole in zip(images, wholes, strict=True)]
    parts = _correlate(x, images, for_source, blocks), _correlate(x, rests, for_rest, blocks)
    return [source + rest for source, rest in zip(*parts, strict=True)]


def _correlate(x: Tensor, filters: list[Tensor], gains: Tensor, blocks: Blocks) -> list[Tensor]:
    """x with the output of each of the filters, at these gains."""
    if len(filters) == 1:  # The matrices are worth forming only if they are used again.
        return [ops.weighted_correlation(filters[0], x, gains, blocks)]
    covariances = ops.covariance(x, gains, blocks)
    return [ops.multiply(covariances, one) for one in filters]
