"""The operators, bound to a backend and to blocks."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchdiva.functional.blocks import Blocks
from torchdiva.kernels import modes, operators, plain, splitting


@dataclass(frozen=True)
class Kernels:
    """Filters and matrices with one block, rather than one for each, serve all frames."""

    blocks: Blocks
    fused: bool

    def peak(self, x: Tensor) -> Tensor:
        """A scale that is safe to divide by, (batch,): each item's largest part. No gradient."""
        return plain.safe_to_divide_by(self._run("peak", x.detach(), self.blocks.edges))

    def is_surely_none(self, flags: Tensor) -> bool:
        """Whether work that only flagged entries need can be skipped. Only a CPU is asked."""
        return self.fused and modes.is_eager_on_cpu(flags) and not flags.any()

    def energy(self, x: Tensor, gains: Tensor) -> Tensor:
        """Σ|gx|² over the bins, for a gain g of shape (batch,). It has no gradient."""
        return self._run("energy", x.detach(), gains, self.blocks.edges)

    def survey(self, x: Tensor, bins: Tensor, gains: Tensor, lag: int, floor: float) -> Tensor:
        """Each frame's level, and how its phases agree with other channels'. It has no gradient."""
        lengths = self.blocks.lengths
        return self._run("survey", x.detach(), bins, gains, lengths, lag, floor)

    def persistence(self, x: Tensor, channel: Tensor, gains: Tensor, bins: int, lag: int) -> Tensor:
        """How well each of a channel's lowest bins holds its phase. It has no gradient."""
        return self._run("persistence", x.detach(), channel, gains, bins, lag)

    def take_bins(self, x: Tensor, index: Tensor) -> Tensor:
        """For each item, the bins that its row of `index` names."""
        return self._run("take_bins", x, index)

    def project(self, filters: Tensor, x: Tensor) -> Tensor:
        """The signal wᴴx."""
        return self._run("project", filters, x, *self._span(filters, x))

    def crossfade(self, filters: Tensor, x: Tensor) -> Tensor:
        """wᴴx, where w moves linearly from each block's filter, at its centre, to the next's."""
        edges, blocks = self.blocks.between_centres()
        # Picking blocks is picking bins, once they are in that place.
        knots = self.take_bins(filters.flatten(1, 2), blocks).unflatten(1, filters.shape[1:3])
        return self._run("glide", knots, x, edges, self.blocks.capacity)

    def power(self, filters: Tensor, x: Tensor) -> Tensor:
        """The signal |wᴴx|²."""
        return self._run("power", filters, x, *self._span(filters, x))

    def mean(self, signal: Tensor) -> Tensor:
        """Ê[·] of a real signal over each block, as scalars."""
        sums = self._run("block_sums", signal, self.blocks.edges, self.blocks.capacity)
        return sums[..., None] / splitting.frames_in(self.blocks.edges)

    def covariance(self, x: Tensor, weights: Tensor) -> Tensor:
        """The matrices Ê[r x xᴴ], for a real signal r that may have one bin for all."""
        return self._run("covariance", x, weights, self.blocks.edges, self.blocks.capacity)

    def overall_covariance(self, x: Tensor, weights: Tensor) -> Tensor:
        """As `covariance`, with all frames in one block."""
        return self._run("covariance", x, weights, splitting.ends(self.blocks.edges), x.shape[-1])

    def weighted_correlation(self, filters: Tensor, x: Tensor, weights: Tensor) -> Tensor:
        """The vectors Ê[r x xᴴ] w, for a real signal r, and filters for every block."""
        span = self.blocks.edges, self.blocks.capacity
        return self._run("weighted_correlation", filters, x, weights, *span)

    def delayed_covariance(self, x: Tensor, weights: Tensor, taps: Tensor) -> Tensor:
        """Σ r z zᴴ over all frames, where z stacks the delayed channels that `taps` names."""
        return self._run("delayed_covariance", x, weights, taps, self.blocks.lengths)

    def delayed_project(self, filters: Tensor, x: Tensor, taps: Tensor) -> Tensor:
        """The signal wᴴz."""
        return self._run("delayed_project", filters, x, taps, self.blocks.lengths)

    def multiply(self, matrices: Tensor, right: Tensor) -> Tensor:
        """With vectors or matrices on the right."""
        return self._run("multiply", matrices, right)

    def power_steps(self, matrices: Tensor, vectors: Tensor, count: int) -> Tensor:
        """w ← Aw / ‖Aw‖, `count` times."""
        return self._run("power_steps", matrices, vectors, count)

    def quadratic(self, matrices: Tensor, vectors: Tensor) -> Tensor:
        """The scalars wᴴAw, for Hermitian matrices A."""
        return self._run("quadratic", matrices, vectors)[..., None]

    def normalize(self, matrices: Tensor, vectors: Tensor) -> Tensor:
        """w / √(wᴴAw), for one block. A zero vector stays zero."""
        return self._run("normalize", matrices, vectors)

    def floored(self, forms: Tensor, floor: float) -> Tensor:
        """The blocks' scalars, plus `floor` times their mean. They are safe to divide by."""
        return plain.floored(forms[..., 0], self.blocks.shares.flatten(1), floor)[..., None]

    def balance(self, matrices: Tensor, vectors: Tensor, floor: float) -> Tensor:
        """⟨Aᵗ / (wᴴAᵗw)⟩ₜ, with the divisors `floored`, for vectors with one block."""
        return self._run("balance", matrices, vectors, self.blocks.shares.flatten(1), floor)

    def average(self, matrices: Tensor, coefficients: Tensor | float = 1.0) -> Tensor:
        """⟨cₜAᵗ⟩ₜ, for real scalars c."""
        weights = (coefficients * self.blocks.shares)[..., 0].expand(-1, -1, matrices.shape[2], -1)
        return self._run("combine", matrices, weights)

    def add_scaled(self, matrices: Tensor, coefficients: Tensor, others: Tensor) -> Tensor:
        """Aᵗ + cₜB, for real scalars c and matrices B with one source and block."""
        return self._run(
            "add_scaled", matrices, coefficients[..., 0].expand(matrices.shape[:4]), others
        )

    def with_neighbours(self, statistics: Tensor, weight: float) -> Tensor:
        """Each block's vectors or matrices, with those beside it added in at this weight.

        This steadies an estimate, and bounds the output while a filter fades into the next block.
        """
        return self._run("with_neighbours", statistics, weight)

    def solve(self, matrices: Tensor, right: Tensor) -> Tensor:
        """A⁻¹B, for positive semidefinite matrices A and any matrices B."""
        return self._run("solve", matrices, right)

    def distances(self, matrices: Tensor, x: Tensor) -> Tensor:
        """The signal xᴴA⁻¹x, for positive definite matrices A."""
        return self._run("distances", matrices, x, *self._span(matrices, x))

    def log_determinant(self, matrices: Tensor) -> Tensor:
        """The scalars log det A, for positive definite matrices A."""
        return self._run("log_determinant", matrices)[..., None]

    def whitener(self, matrices: Tensor) -> tuple[Tensor, Tensor]:
        """L and L⁻¹ with LLᴴ = A, for one source and block. They have no gradient."""
        factors = self._run("whitener", matrices.detach()[:, 0, :, 0])[:, None]
        return factors[:, :, :, :1], factors[:, :, :, 1:].contiguous()

    def _run(self, name: str, *inputs: Any) -> Tensor:
        if modes.is_transforming():
            return getattr(plain, name)(*inputs)
        return getattr(operators, name)(*inputs, self.fused)

    def _span(self, filters: Tensor, x: Tensor) -> tuple[Tensor, int]:
        edges = self.blocks.edges
        if filters.shape[3] == 1:
            return splitting.ends(edges), x.shape[-1]
        return edges, self.blocks.capacity
