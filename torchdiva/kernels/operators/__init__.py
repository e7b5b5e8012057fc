"""The kernels as `torch.library` operators. See `plain` for what they compute.

Derivatives are written with the same few operators, or for the delayed ones in plain torch.
Backward can therefore be differentiated, and keeps the data once rather than once per iteration.
The last argument of each operator, `fused`, asks for the compiled loops if the data is on the CPU.
"""

from torchdiva.kernels.operators.algebra import (
    add_scaled,
    balance,
    balance_backward,
    combine,
    log_determinant,
    multiply,
    normalize,
    power_steps,
    power_steps_backward,
    quadratic,
    solve,
    whitener,
    with_neighbours,
)
from torchdiva.kernels.operators.passes import (
    block_sums,
    correlate,
    covariance,
    covariance_backward,
    delayed_covariance,
    delayed_project,
    distances,
    energy,
    glide,
    peak,
    persistence,
    power,
    project,
    survey,
    take_bins,
    weighted_correlation,
    weighted_correlation_backward,
)

__all__ = [
    "add_scaled",
    "balance",
    "balance_backward",
    "block_sums",
    "combine",
    "correlate",
    "covariance",
    "covariance_backward",
    "delayed_covariance",
    "delayed_project",
    "distances",
    "energy",
    "glide",
    "log_determinant",
    "multiply",
    "normalize",
    "peak",
    "persistence",
    "power",
    "power_steps",
    "power_steps_backward",
    "project",
    "quadratic",
    "solve",
    "survey",
    "take_bins",
    "weighted_correlation",
    "weighted_correlation_backward",
    "whitener",
    "with_neighbours",
]
