"""The operators, bound to a backend and to blocks."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchdiva.functional.algebra import select
from torchdiva.functional.blocks import Blocks
from torchdiva.kernels import modes, operators


@dataclass(frozen=True)
class Kernels:
    """Filters and matrices with one block, rather than one for each, serve all frames."""

    blocks: Blocks
    fused: bool

    def peak(self, x: Tensor) -> Tensor:
        """A scale that is safe to divide by, (batch,): each item's largest part. No gradient."""
        peak = operators.peak(x.detach(), self.blocks.edges, self.fused)
        return torch.where(peak == 0, 1, peak.clamp_min(torch.finfo(peak.dtype).tiny ** 0.5))

    def is_surely_none(self, flags: Tensor) -> bool:
        """Whether work that only flagged entries need can be skipped. Only a CPU is asked."""
        return self.fused and modes.is_eager_on_cpu(flags) and not flags.any()

    def energy(self, x: Tensor, gains: Tensor) -> Tensor:
        """Σ|gx|² over the bins, for a gain g of shape (batch,). It has no gradient."""
        return operators.energy(x.detach(), gains, self.blocks.edges, self.fused)

    def project(self, filters: Tensor, x: Tensor) -> Tensor:
        """The signal wᴴx."""
        return operators.project(filters, x, *self._span(filters, x), self.fused)

    def crossfade(self, filters: Tensor, x: Tensor) -> Tensor:
        """wᴴx, where w moves linearly from each block's filter, at its centre, to the next's."""
        stretches = self.blocks.between_centres()
        knots = select(filters, self.blocks.at_centres(), 3)
        return operators.glide(knots, x, stretches.edges, stretches.capacity, self.fused)

    def power(self, filters: Tensor, x: Tensor) -> Tensor:
        """The signal |wᴴx|²."""
        return operators.power(filters, x, *self._span(filters, x), self.fused)

    def covariance(self, x: Tensor, weights: Tensor) -> Tensor:
        """The matrices Ê[r x xᴴ], for a real signal r that may have one bin for all."""
        return operators.covariance(x, weights, self.blocks.edges, self.blocks.capacity, self.fused)

    def delayed_covariance(self, x: Tensor, weights: Tensor, taps: Tensor) -> Tensor:
        """Σ r z zᴴ over all frames, where z stacks the delayed channels that `taps` names."""
        return operators.delayed_covariance(x, weights, taps, self.blocks.lengths, self.fused)

    def delayed_project(self, filters: Tensor, x: Tensor, taps: Tensor) -> Tensor:
        """The signal wᴴz."""
        return operators.delayed_project(filters, x, taps, self.blocks.lengths, self.fused)

    def multiply(self, matrices: Tensor, vectors: Tensor) -> Tensor:
        return operators.multiply(matrices, vectors, self.fused)

    def power_steps(self, matrices: Tensor, vectors: Tensor, count: int) -> Tensor:
        """w ← Aw / ‖Aw‖, `count` times."""
        return operators.power_steps(matrices, vectors, count, self.fused)

    def quadratic(self, matrices: Tensor, vectors: Tensor) -> Tensor:
        """The scalars wᴴAw, for Hermitian matrices A."""
        return operators.quadratic(matrices, vectors, self.fused)[..., None]

    def average(self, matrices: Tensor, coefficients: Tensor | float = 1.0) -> Tensor:
        """⟨cₜAᵗ⟩ₜ, for real scalars c."""
        weights = (coefficients * self.blocks.shares(matrices.real.dtype))[..., 0]
        weights = weights.expand(-1, -1, matrices.shape[2], -1)
        return operators.combine(matrices, weights, self.fused)

    def solve(self, matrices: Tensor, right: Tensor) -> Tensor:
        """A⁻¹B, for positive semidefinite matrices A and any matrices B."""
        return operators.solve(matrices, right, self.fused)

    def distances(self, matrices: Tensor, x: Tensor) -> Tensor:
        """The signal xᴴA⁻¹x, for positive definite matrices A."""
        return operators.distances(matrices, x, *self._span(matrices, x), self.fused)

    def log_determinant(self, matrices: Tensor) -> Tensor:
        """The scalars log det A, for positive definite matrices A."""
        return operators.log_determinant(matrices, self.fused)[..., None]

    def whitener(self, matrices: Tensor) -> tuple[Tensor, Tensor]:
        """L and L⁻¹ with LLᴴ = A, for one source and block. They have no gradient."""
        factors = operators.whitener(matrices.detach()[:, 0, :, 0], self.fused)[:, None]
        return factors[:, :, :, :1], factors[:, :, :, 1:]

    def _span(self, filters: Tensor, x: Tensor) -> tuple[Tensor, int]:
        edges = self.blocks.edges
        if filters.shape[3] == 1:
            return torch.cat([edges[:, :1], edges[:, -1:]], 1), x.shape[-1]
        return edges, self.blocks.capacity
