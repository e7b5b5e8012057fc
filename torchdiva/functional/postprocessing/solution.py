"""The solver's result, taken back from its basis to that of the microphones."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchdiva.functional.common.algebra import divide
from torchdiva.functional.common.settings import SolverSettings
from torchdiva.functional.common.statistics import mixing_vectors
from torchdiva.functional.postprocessing.output import OutputFilter, Passthrough
from torchdiva.functional.postprocessing.postfilter import Filters
from torchdiva.functional.preprocessing.observation import Observation
from torchdiva.functional.preprocessing.whitening import Whitened
from torchdiva.kernels import ops


@dataclass(frozen=True)
class Solution:
    """The vectors for x follow on demand, since most calls want only the output.

    Attributes:
        last_iterate: The vectors at which the iterations ended.
        iterations: Those spent on each source, (batch, source).
        references: The channel at which each is heard, (batch, source or 1).
    """

    observation: Observation
    whitened: Whitened
    last_iterate: Tensor
    iterations: Tensor
    filters: Filters
    references: Tensor

    def separating(self) -> Tensor:
        """w, such that wᴴx has unit variance."""
        mixture, basis = self.whitened.mixture, self.whitened.basis
        w = basis.restore_filters(mixture.normalize(self.filters.sources))
        return divide(w, basis.peak).expand(-1, -1, -1, mixture.covariances.shape[3], -1)

    def mixing(self) -> Tensor:
        """aᵗ (equations 14 and 59)."""
        mixture, basis = self.whitened.mixture, self.whitened.basis
        mixing = mixing_vectors(mixture.normalize(self.filters.sources), mixture.covariances)
        return basis.restore_mixing(mixing) * basis.peak

    def next_init(self) -> Tensor:
        """The last iterate as vectors for x, one for all blocks."""
        w, basis = self.last_iterate, self.whitened.basis
        w = w if w.shape[3] == 1 else self.observation.blocks.average(w)
        return divide(basis.restore_filters(w), basis.peak)[:, :, :, 0]

    def output_filter(self, settings: SolverSettings) -> OutputFilter:
        """With the images of each source side by side."""
        observation, gains = self.observation, self.filters.gains
        blocks, shape, repair = observation.blocks, tuple(observation.x.shape), observation.repair
        if settings.scaling == "unit":
            return OutputFilter(self.separating(), blocks, False, shape, repair)
        images = torch.stack(self.filters.images, 2).flatten(1, 2)
        filters, level = self.whitened.basis.restore_filters(images), observation.health.gain
        if settings.scaling == "reference" and not ops.is_surely_none(level != 1):
            filters = filters * level[:, None, None, None, None]
        if gains is not None and len(self.filters.images) > 1:
            gains = gains.repeat_interleave(len(self.filters.images), 1)
        passthrough = self._passthrough(settings.scaling)
        return OutputFilter(filters, blocks, settings.refine, shape, repair, gains, passthrough)

    def _passthrough(self, scaling: str) -> Passthrough | None:
        """None if all frames surely counted."""
        whitened, health, rumble = self.whitened, self.whitened.health, self.whitened.rumble
        if whitened.mixture.counted is None:
            return None
        frames = health.transient & whitened.mixture.blocks.valid[:, 0, 0], health.counted
        level = health.gain[:, None, None, None]
        if scaling == "reference":
            gains = level if rumble is None else level * rumble.reference_gains[..., 0]
            return Passthrough(self.references, gains, *frames)
        if rumble is None:
            return Passthrough(None, torch.ones_like(level), *frames)
        return Passthrough(None, rumble.gains(whitened.basis.microphones)[..., 0], *frames)
