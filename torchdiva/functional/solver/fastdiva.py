"""One iteration of one-unit FastDIVA, for all sources and bins at once.

With the score written as φ = s̄* r for real weights r, and with Vᵗ = Ê[r x xᴴ], the gradient
equation 43 is

    ∇ = ⟨aᵗ − Vᵗw / (wᴴVᵗw)⟩ₜ = (C̄ − V̄) w,    C̄ = ⟨Cᵗ / σₜ²⟩ₜ,    V̄ = ⟨Vᵗ / (wᴴVᵗw)⟩ₜ.

The two Hessians share this gradient, and so its fixed points.
"""

from dataclasses import dataclass

from torch import Tensor

from torchdiva.functional.common.algebra import epsilon
from torchdiva.functional.common.context import Reference
from torchdiva.functional.common.settings import SolverSettings
from torchdiva.functional.common.statistics import Mixture, mixing_vectors
from torchdiva.functional.solver.orthogonality import dual_basis
from torchdiva.functional.solver.parameters import ITERATIONS
from torchdiva.functional.solver.score import Score, block_variances, score_by_model, variance_floor
from torchdiva.kernels import ops
from torchdiva.kernels.numerics import identity_like


@dataclass(frozen=True)
class Derivatives:
    """C̄ and V̄, which make the gradient, and the paper's Hessian. Without that, H = −V̄."""

    c_bar: Tensor
    v_bar: Tensor
    hessian: Tensor | None = None


def iteration(
    mixture: Mixture,
    reference: Reference,
    w: Tensor,
    settings: SolverSettings,
    *,
    mask_score: Score | None = None,
    steps: int | None = None,
    jointly: bool = False,
) -> Tensor:
    """The next separating vectors, at some scale, from vectors of unit variance."""
    # Under a mask the paper's Hessian would be drawn to the rest as much as to the source.
    as_published = settings.hessian == "paper" and mask_score is None
    score = mask_score or score_by_model(mixture, reference, w, settings, with_slope=as_published)
    derivatives = differentiate(mixture, score, w, settings, as_published=as_published)
    return step(mixture, derivatives, w, steps=steps or ITERATIONS.steps_per_pass, jointly=jointly)


def differentiate(
    mixture: Mixture, score: Score, w: Tensor, settings: SolverSettings, *, as_published: bool
) -> Derivatives:
    """The paper's H is ⟨(ν − ρ)/ν · Cᵗ/σₜ²⟩ₜ, where νₜσₜ² = wᴴVᵗw (equation 24)."""
    blocks, floor = mixture.blocks, variance_floor(w, settings)
    c_bar = ops.normalized_average(mixture.covariances, w, blocks, floor)
    v_bar = ops.normalized_average(score.covariances, w, blocks, floor)
    if not as_published:
        return Derivatives(c_bar, v_bar)
    variances = block_variances(w, mixture.covariances, blocks, settings)
    nu = block_variances(w, score.covariances, blocks, settings) / variances
    hessian = ops.average(mixture.covariances, blocks, (1 - score.rho / nu) / variances)
    return Derivatives(c_bar, v_bar, hessian)


def step(
    mixture: Mixture, derivatives: Derivatives, w: Tensor, *, steps: int, jointly: bool = False
) -> Tensor:
    """The Newton step w − H⁻¹∇ (equation 45).

    The paper takes Vᵗ to be ρₜCᵗ, which the pauses of speech make untrue. With the measured
    H = −V̄ the step is V̄⁻¹C̄w. That H is definite, so the step cannot run away, and is taken so many
    `steps` times. Stepping `jointly` takes the mixing vectors from all outputs, A = CW (WᴴRW)⁻¹.
    That is the orthogonal constraint if they are uncorrelated, and keeps them apart if not.
    """
    if (hessian := derivatives.hessian) is not None:
        return w - _solve_indefinite(hessian, gradient(derivatives, w))
    matrix = ops.solve(derivatives.v_bar, derivatives.c_bar)
    if not jointly:
        return ops.power_steps(matrix, w, steps)
    for _ in range(steps):
        w = ops.power_steps(matrix, dual_basis(mixture, w), 1)
    return w


def gradient(derivatives: Derivatives, w: Tensor) -> Tensor:
    """∇ (equation 43)."""
    # A variance floor leaves the two terms unequal along w, where the gradient must vanish.
    return mixing_vectors(w, derivatives.c_bar) - mixing_vectors(w, derivatives.v_bar)


def _solve_indefinite(hessian: Tensor, vectors: Tensor) -> Tensor:
    """H has either sign, and is zero for a Gaussian source. (H² + ε)⁻¹H is H⁻¹, or is bounded."""
    squared = ops.multiply(hessian, hessian) + epsilon(vectors) * identity_like(hessian)
    return ops.solve(squared, ops.multiply(hessian, vectors)[..., None])[..., 0]
