"""One iteration of one-unit FastDIVA, for all sources and bins at once.

With the score written as φ = s̄* r for real weights r, and with Vᵗ = Ê[r x xᴴ], the gradient
`eq:fullgradient` is

    ∇ = ⟨aᵗ − Vᵗw / (wᴴVᵗw)⟩ₜ = (C̄ − V̄) w,    C̄ = ⟨Cᵗ / σₜ²⟩ₜ,    V̄ = ⟨Vᵗ / (wᴴVᵗw)⟩ₜ.

The two Hessians share this gradient, and so its fixed points.
"""

from dataclasses import dataclass

from torch import Tensor

from torchdiva.functional.algebra import epsilon
from torchdiva.functional.context import describe
from torchdiva.functional.mixture import Mixture
from torchdiva.functional.orthogonality import dual_basis
from torchdiva.functional.settings import Problem, Solver
from torchdiva.functional.shortcuts import can_loop, loop
from torchdiva.functional.weighting import Weighting, weigh_by_model
from torchdiva.kernels.linalg import identity_like

# Steps taken on one measurement of Vᵗ. They cost far less than a pass over the data.
STEPS_PER_PASS = 6


@dataclass(frozen=True)
class Statistics:
    """C̄ and V̄ at some w."""

    c_bar: Tensor
    v_bar: Tensor

    @staticmethod
    def of(mixture: Mixture, weighting: Weighting, w: Tensor, solver: Solver) -> "Statistics":
        both, floor = (mixture.covariances, weighting.covariances), _floor(w, solver)
        return Statistics(*(mixture.kernels.balance(matrices, w, floor) for matrices in both))


def update(problem: Problem, w: Tensor, solver: Solver, *, jointly: bool) -> Tensor:
    """The next separating vectors, at some scale, from vectors of unit variance."""
    # Under a mask the paper's Hessian would be drawn to the rest as much as to the source.
    is_measured = solver.hessian == "measured" or problem.weighting is not None
    weighting = problem.weighting or measure(problem, w, solver, with_slope=not is_measured)
    statistics = Statistics.of(problem.mixture, weighting, w, solver)
    if is_measured:
        return _measured_steps(problem.mixture, w, statistics, jointly)
    hessian = _paper_hessian(problem.mixture, weighting, w, solver)
    return _paper_step(problem.mixture, w, statistics, hessian)


def measure(problem: Problem, w: Tensor, solver: Solver, *, with_slope: bool) -> Weighting:
    """Vᵗ for the weights that the source model gives these outputs (`eq:modeldensity`)."""
    mixture, unit = problem.mixture, w
    if solver.tuning.per_block_score:
        unit = w * _variances(mixture, w, mixture.covariances, solver).rsqrt()
    power, context = mixture.kernels.power(unit, mixture.x), describe(mixture, w, problem.reference)
    return weigh_by_model(mixture, power, context, solver.source_model, with_slope=with_slope)


def floored(mixture: Mixture, variances: Tensor, solver: Solver) -> Tensor:
    """The blocks' variances, safe to divide by."""
    return mixture.kernels.floored(variances, _floor(variances, solver))


def leap(
    mixture: Mixture,
    weights: Tensor,
    rho: Tensor,
    w: Tensor,
    solver: Solver,
    variances: Tensor | None = None,
) -> Tensor:
    """An update for the weights r with twice the measured steps, and at unit variance.

    With a guess of the `variances` σₜ², as many steps that do not rely on w come first.
    """
    kernels, count = mixture.kernels, 2 * STEPS_PER_PASS
    given = mixture.x, mixture.noise, mixture.covariances, mixture.covariance, weights, rho, w
    if can_loop(kernels, *given):  # It only chains the operators, and so rounds as they do.
        shares = kernels.blocks.shares
        return loop("leap", kernels, *given, variances, shares, _floor(w, solver), count)

    def advance(w: Tensor, statistics: Statistics) -> Tensor:
        step = _measured_step(mixture, statistics)
        if kernels.fused:
            return mixture.normalize(kernels.power_steps(step, w, count))
        # A loop pays for each call, but plain torch for each step.
        return mixture.normalize(kernels.power_steps(kernels.multiply(step, step), w, count // 2))

    found = Weighting.of(mixture, weights, rho)
    if variances is not None:
        c_bar = kernels.average(mixture.covariances, variances.reciprocal())
        w = advance(w, Statistics(c_bar, kernels.average(found.covariances)))
    return advance(w, Statistics.of(mixture, found, w, solver))


def gradient(mixture: Mixture, w: Tensor, statistics: Statistics) -> Tensor:
    """∇ (`eq:fullgradient`)."""
    # A variance floor leaves the two terms unequal along w, where the gradient must vanish.
    return mixture.mixing(w, statistics.c_bar) - mixture.mixing(w, statistics.v_bar)


def _floor(like: Tensor, solver: Solver) -> float:
    return solver.tuning.variance_floor + epsilon(like)


def _variances(mixture: Mixture, w: Tensor, covariances: Tensor, solver: Solver) -> Tensor:
    return floored(mixture, mixture.variance(w, covariances), solver)


def _paper_hessian(mixture: Mixture, weighting: Weighting, w: Tensor, solver: Solver) -> Tensor:
    """H = ⟨(ν − ρ)/ν · Cᵗ/σₜ²⟩ₜ, where νₜσₜ² = wᴴVᵗw (`eq:nu`)."""
    variance = _variances(mixture, w, mixture.covariances, solver)
    nu = _variances(mixture, w, weighting.covariances, solver) / variance
    return mixture.kernels.average(mixture.covariances, (1 - weighting.rho / nu) / variance)


def _paper_step(mixture: Mixture, w: Tensor, statistics: Statistics, hessian: Tensor) -> Tensor:
    """w − H⁻¹∇ (`eq:updatefinal`)."""
    kernels = mixture.kernels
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
