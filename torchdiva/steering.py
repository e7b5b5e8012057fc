"""Choosing the source by its mixing vectors or its direction (Section III-D).

`mpdr` and `lcmp` give the layer an `init`, from which it goes on blindly. Speech then tends to
drift to the louder talker, which a `mask` from `direction_mask` or `path_mask` prevents.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchdiva._utils import checks, precision
from torchdiva.functional.common.layout import flatten_batch
from torchdiva.functional.spatial import steering
from torchdiva.functional.spatial.parameters import LIKENESS
from torchdiva.kernels import backend
from torchdiva.kernels.blocks import Blocks

__all__ = ["direction_mask", "far_field", "lcmp", "mpdr", "path_mask"]

SPEED_OF_SOUND = 343.0


def far_field(
    positions: Tensor | Sequence[Sequence[float]],
    azimuth: Tensor | float,
    elevation: Tensor | float = 0.0,
    *,
    sample_rate: int,
    num_bins: int,
) -> Tensor:
    """The mixing vectors of plane waves, (..., freq, channel), for directions of shape (...).

    Args:
        positions: The microphones in metres, (channel, 3), or (channel, 2) in the x-y plane.
        azimuth: In degrees, from the x axis towards the y axis.
        elevation: In degrees above the x-y plane.
        sample_rate: In hertz.
        num_bins: The bins from zero to half of that rate.
    """
    points = torch.as_tensor(positions)
    if points.ndim != 2 or points.shape[1] not in (2, 3):
        raise ValueError(
            f"Expected positions of shape (channel, 2 or 3), found {tuple(points.shape)}."
        )
    points = points.to(precision.real_dtype(points))
    angles = (torch.as_tensor(angle).to(points).deg2rad() for angle in (azimuth, elevation))
    around, up = torch.broadcast_tensors(*angles)
    towards = torch.stack([around.cos() * up.cos(), around.sin() * up.cos(), up.sin()], -1)
    leads = towards[..., : points.shape[1]] @ (points - points.mean(0)).T / SPEED_OF_SOUND
    highest = math.pi * checks.integer("sample_rate", sample_rate, 1)
    rates = torch.linspace(0, highest, checks.integer("num_bins", num_bins, 2)).to(points)
    return torch.exp(1j * rates[:, None] * leads[..., None, :])


def mpdr(
    spec: Tensor,
    mixing: Tensor,
    lengths: Tensor | None = None,
    *,
    loading: float = LIKENESS.loading,
) -> Tensor:
    """The minimum power distortionless response beamformer, to pass to the layer as `init`.

    It gives the separating vectors w of least output power with wᴴa = 1, shaped
    (..., source, freq, channel).

    Args:
        spec: (..., channel, freq, frame).
        mixing: a, (..., source, freq, channel). Without batch axes it serves all items.
        lengths: (...,), the valid frames of each item.
        loading: Added to the covariance's diagonal, as a share of its mean. Zero is the paper's
            beamformer, for mixing vectors that are exact.
    """
    return lcmp(spec, _as_one_block(spec, mixing), lengths, loading=loading)


def lcmp(
    spec: Tensor,
    mixing: Tensor,
    lengths: Tensor | None = None,
    *,
    loading: float = LIKENESS.loading,
) -> Tensor:
    """The linearly constrained minimum power beamformer, for a source that moves.

    It is as `mpdr`, for `mixing` of shape (..., source, freq, block, channel), and has wᴴaᵗ = 1 in
    every block t, as far as the channels allow.
    """
    w = _steer(steering.lcmp, spec, mixing, lengths, loading)[..., 0, :]
    return w if spec.is_complex() else w.real


def direction_mask(
    spec: Tensor,
    mixing: Tensor,
    lengths: Tensor | None = None,
    *,
    loading: float = LIKENESS.loading,
) -> Tensor:
    """Where each source seems present, (..., source, freq, frame). It has no gradient.

    The arguments are those of `mpdr`.
    """
    return path_mask(spec, _as_one_block(spec, mixing), lengths, loading=loading)


def path_mask(
    spec: Tensor,
    mixing: Tensor,
    lengths: Tensor | None = None,
    *,
    loading: float = LIKENESS.loading,
) -> Tensor:
    """As `direction_mask`, with `mixing` as for `lcmp`, whose blocks divide each item evenly."""
    return _steer(steering.likeness, spec, mixing, lengths, loading)


def _steer(
    function: Callable[[Tensor, Blocks, Tensor, float], Tensor],
    spec: Tensor,
    mixing: Tensor,
    lengths: Tensor | None,
    loading: float,
) -> Tensor:
    _check(spec, mixing, "(..., source, freq, block, channel)", 4)
    if not 0 <= loading < math.inf:
        raise ValueError(f"Expected a loading of zero or more, found {loading}.")
    x, batch, frames = flatten_batch(spec), spec.shape[:-3], spec.shape[-1]
    lengths = checks.lengths(lengths, batch, frames, "frames", spec.device).flatten()
    blocks = Blocks.by_count(lengths, x, mixing.shape[-2])
    mixing = mixing.to(x.dtype).expand(*batch, *mixing.shape[-4:])
    with backend.running("auto", spec.device):
        result = function(x, blocks, mixing.reshape(len(x), *mixing.shape[-4:]), loading)
    return result.reshape(*batch, *result.shape[1:])


def _as_one_block(spec: Tensor, mixing: Tensor) -> Tensor:
    _check(spec, mixing, "(..., source, freq, channel)", 3)
    return mixing[..., None, :]


def _check(spec: Tensor, mixing: Tensor, layout: str, axes: int) -> None:
    checks.signal("spec", spec, ("channel", "freq", "frame"))
    checks.tensor("mixing", mixing)
    channels, bins = spec.shape[-3:-1]
    fits = mixing.ndim >= axes and mixing.shape[:-axes] in ((), spec.shape[:-3])
    if not fits or (mixing.shape[1 - axes], mixing.shape[-1]) != (bins, channels):
        raise ValueError(
            f"Expected mixing of shape {layout} with {bins} bins and {channels} channels, found "
            f"{tuple(mixing.shape)}."
        )
    if mixing.is_complex() and not spec.is_complex():
        raise TypeError(f"Expected real mixing vectors for real data, found {mixing.dtype}.")
    if mixing.device != spec.device:
        raise ValueError(f"Expected mixing on {spec.device} like spec, found {mixing.device}.")
