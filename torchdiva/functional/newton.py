"""One iteration of one-unit FastDIVA, for all sources and bins at once.

With the score written as φ = s̄* r for real weights r, and with Vᵗ = Ê[r x xᴴ], the gradient
`eq:fullgradient` is

    ∇ = ⟨aᵗ − Vᵗw / (wᴴVᵗw)⟩ₜ = (C̄ − V̄) w,    C̄ = ⟨Cᵗ / σₜ²⟩ₜ,    V̄ = ⟨Vᵗ / (wᴴVᵗw)⟩ₜ.

The two Hessians share this gradient, and so its fixed points.
"""

from dataclasses import dataclass

from torch import Tensor

from torchdiva.functional.algebra import epsilon, identity_like
from torchdiva.functional.context import describe
from torchdiva.functional.mixture import Mixture
from torchdiva.functional.orthogonality import dual_basis
from torchdiva.functional.settings import Problem, Solver
from torchdiva.functional.weighting import Weighting, weigh_by_model

# Steps taken on one measurement of Vᵗ. They cost far less than a pass over the data.
STEPS_PER_PASS = 6


@dataclass(frozen=True)
class Statistics:
    """C̄ and V̄ at some w, and for each block σₜ², νₜσₜ² (`eq:nu`) and ρₜ."""

    c_bar: Tensor
    v_bar: Tensor
    variance: Tensor
    weighted_variance: Tensor
    rho: Tensor


def update(problem: Problem, w: Tensor, solver: Solver, *, jointly: bool) -> Tensor:
    """The next separating vectors, at some scale, from vectors of unit variance."""
    # Under a mask the paper's Hessian would be drawn to the rest as much as to the source.
    is_measured = solver.hessian == "measured" or problem.weighting is not None
    statistics = measure(problem, w, solver, with_slope=not is_measured)
    if is_measured:
        return _measured_steps(problem.mixture, w, statistics, jointly)
    return _paper_step(problem.mixture, w, statistics)


def measure(problem: Problem, w: Tensor, solver: Solver, *, with_slope: bool) -> Statistics:
    """One pass over the data, or none under a mask."""
    mixture, kernels, weighting = problem.mixture, problem.mixture.kernels, problem.weighting

    variance = floored(mixture, mixture.variance(w, mixture.covariances), solver)
    if weighting is None:
        unit = w * variance.rsqrt() if solver.tuning.per_block_score else w
        power, context = kernels.power(unit, mixture.x), describe(mixture, w, problem.reference)
        weighting = weigh_by_model(
            mixture, power, context, solver.source_model, with_slope=with_slope
        )
    in_noise = weighting.rho.clamp_min(0) * mixture.variance(w, mixture.noise)
    weighted_variance = mixture.variance(w, weighting.covariances) + in_noise
    return averages(mixture, weighting, variance, floored(mixture, weighted_variance, solver))


def floored(mixture: Mixture, variances: Tensor, solver: Solver) -> Tensor:
    """The blocks' variances, safe to divide by."""
    share = solver.tuning.variance_floor + epsilon(variances)
    return variances.add(mixture.blocks.average(variances), alpha=share) + epsilon(variances) ** 2


def averages(
    mixture: Mixture, weighting: Weighting, variance: Tensor, weighted_variance: Tensor
) -> Statistics:
    """C̄ and V̄, from σₜ² and wᴴVᵗw."""
    kernels, gains = mixture.kernels, weighted_variance.reciprocal()
    c_bar = kernels.average(mixture.covariances, variance.reciprocal())
    noise_gain = mixture.blocks.average(weighting.rho.clamp_min(0) * gains)
    v_bar = kernels.average(weighting.covariances, gains)
    v_bar = kernels.add_scaled(v_bar, noise_gain, mixture.noise)
    return Statistics(c_bar, v_bar, variance, weighted_variance, weighting.rho)


def leap(mixture: Mixture, w: Tensor, statistics: Statistics) -> Tensor:
    """Twice the measured steps of an update, for one more product, and at unit variance."""
    step = _measured_step(mixture, statistics)
    w = mixture.kernels.power_steps(mixture.kernels.multiply(step, step), w, STEPS_PER_PASS)
    return mixture.normalize(w)


def gradient(mixture: Mixture, w: Tensor, statistics: Statistics) -> Tensor:
    """∇ (`eq:fullgradient`)."""
    # A variance floor leaves the two terms unequal along w, where the gradient must vanish.
    return mixture.mixing(w, statistics.c_bar) - mixture.mixing(w, statistics.v_bar)


def _paper_step(mixture: Mixture, w: Tensor, statistics: Statistics) -> Tensor:
    """w − H⁻¹∇ with H = ⟨(ν − ρ)/ν · Cᵗ/σₜ²⟩ₜ (`eq:updatefinal`)."""
    kernels, variance = mixture.kernels, statistics.variance
    nu = statistics.weighted_variance / variance
    hessian = kernels.average(mixture.covariances, (1 - statistics.rho / nu) / variance)
    # H has either sign, and is zero for a Gaussian source; (H² + ε)⁻¹H is its inverse, or bounded.
    squared = kernels.multiply(hessian, hessian) + epsilon(w) * identity_like(hessian)
    right = kernels.multiply(hessian, gradient(mixture, w, statistics))
    return w - kernels.solve(squared, right[..., None])[..., 0]


def _measured_step(mixture: Mixture, statistics: Statistics) -> Tensor:
    """The matrix of w − H⁻¹∇ = V̄⁻¹C̄w, with H = −V̄, which is definite, so no step can run away.

    The paper takes Vᵗ to be ρₜCᵗ, which the pauses of speech make untrue.
    """
    return mixture.kernels.solve(statistics.v_bar, statistics.c_bar)


def _measured_steps(mixture: Mixture, w: Tensor, statistics: Statistics, jointly: bool) -> Tensor:
    """Stepping `jointly` takes the mixing vectors from all outputs together, A = CW (WᴴRW)⁻¹.

    That is the orthogonal constraint if they are uncorrelated, and keeps them apart if not.
    """
    step = _measured_step(mixture, statistics)
    if not jointly:
        return mixture.kernels.power_steps(step, w, STEPS_PER_PASS)
    for _ in range(STEPS_PER_PASS):
        w = mixture.kernels.power_steps(step, dual_basis(mixture, w), 1)
    return w
