"""The separating vectors that the iterations start from."""

import torch
from torch import Tensor

from torchdiva.functional.common.algebra import divide, select, trace
from torchdiva.functional.common.settings import SolverSettings
from torchdiva.functional.preprocessing.whitening import Basis, Whitened
from torchdiva.functional.solver.parameters import ITERATIONS
from torchdiva.kernels import ops


def starting_vectors(whitened: Whitened, init: Tensor | None, settings: SolverSettings) -> Tensor:
    """The user's, or else the reference microphone and those after it."""
    if settings.tuning.is_dry and settings.num_sources == 1:
        start = _principal_component(whitened)
    else:
        channels = whitened.health.order[:, : settings.num_sources]
        start = select(whitened.basis.microphones, channels, 1)
    return start if init is None else in_basis(init, whitened.basis, fallback=start)


def in_basis(init: Tensor, basis: Basis, fallback: Tensor) -> Tensor:
    """The user's vectors, of any scale, in the solver's basis. Zero vectors take the fallback."""
    size = init.detach().abs().amax(-1, keepdim=True)
    largest = size.amax(1, keepdim=True).clamp_min(torch.finfo(size.dtype).tiny)
    return torch.where(size == 0, fallback, basis.whiten_filters(divide(init, largest)))


def _principal_component(whitened: Whitened) -> Tensor:
    """From here the louder talker is found more often than from a microphone."""
    mixture, lower = whitened.mixture, whitened.basis.lower
    gram = ops.multiply(lower.mH, lower)
    matrix = ops.multiply(divide(gram, trace(gram)[..., None]), mixture.covariance)
    return ops.power_steps(matrix, whitened.reference.unit, ITERATIONS.principal_steps)
