"""Ways to keep several separating vectors from finding the same source."""

import torch
from torch import Tensor

from torchdiva.functional.common.algebra import divide, epsilon, inner, trace
from torchdiva.functional.common.statistics import Mixture
from torchdiva.kernels import ops
from torchdiva.kernels.numerics import identity_like


def orthogonalize_symmetrically(mixture: Mixture, w: Tensor) -> Tensor:
    """W (WᴴRW)^(−1/2) (equation 52)."""
    if w.shape[1] == 1:
        return mixture.normalize(w)
    root = inverse_square_root(_correlations(mixture, w))
    return mixture.normalize(_as_vectors(ops.multiply(_as_columns(w), root)))


def orthogonalize_in_order(mixture: Mixture, w: Tensor) -> Tensor:
    """Make each source uncorrelated with those before it, which leaves the first one free."""
    found: list[Tensor] = []
    for vector in w.split(1, 1):
        found.append(orthogonalize_against(mixture, vector, found))
    return torch.cat(found, 1)


def dual_basis(mixture: Mixture, w: Tensor) -> Tensor:
    """W (WᴴRW)⁻¹: for each source, the part of its output that no other output explains."""
    rows = ops.solve(_correlations(mixture, w), _as_columns(w).mH)
    return _as_vectors(rows.mH)


def orthogonalize_against(mixture: Mixture, w: Tensor, found: list[Tensor]) -> Tensor:
    """Plain deflation: remove what correlates, over all blocks, with the sources already found."""
    for earlier in found:
        w = w - earlier * inner(ops.multiply(mixture.covariance, earlier), w)
    return mixture.normalize(w)


def inverse_square_root(matrices: Tensor) -> Tensor:
    """A^(−1/2), by the scaled product form of the Denman-Beavers iteration.

    Unlike `eigh`, it has a derivative at repeated eigenvalues, which is where the scheme converges.
    """
    identity = identity_like(matrices).expand(matrices.shape)
    floor = epsilon(matrices) * (trace(matrices) + epsilon(matrices))
    remainder, root = matrices + floor[..., None] * identity, identity
    # The scaling makes two steps exact for two sources; eight cover any double-precision range.
    for _ in range(2 if matrices.shape[-1] == 2 else 8):
        inverse = ops.solve(remainder, identity)
        scale = (trace(inverse).abs().sqrt() * trace(remainder).abs().rsqrt())[..., None]
        factor = (identity + divide(inverse, scale)) / 2
        root = scale.sqrt() * ops.multiply(root, factor)
        remainder = (factor + (identity + scale * remainder) / 2) / 2
        remainder = (remainder + remainder.mH) / 2
    return root


def _correlations(mixture: Mixture, w: Tensor) -> Tensor:
    """WᴴRW (equation 51)."""
    return ops.multiply(_as_columns(w).mH, _as_columns(ops.multiply(mixture.covariance, w)))


def _as_columns(vectors: Tensor) -> Tensor:
    return vectors.movedim(1, -1)[:, None]


def _as_vectors(columns: Tensor) -> Tensor:
    return columns[:, 0].movedim(-1, 1)
