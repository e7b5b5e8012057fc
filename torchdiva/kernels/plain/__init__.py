"""The operators in plain torch: their definition, and what every device but the CPU runs.

    x, y      (batch, channel or source, freq, frame), complex
    filters   (batch, source, freq, block, channel)
    matrices  (batch, source or 1, freq, block, channel, channel)
    edges     (batch, block + 1): block t is the frames from edges[t] up to edges[t + 1]
    capacity  a bound on the frames in a block, known without reading `edges`
    taps      (batch, row, 2): the channel and the delay in frames of each row of a stacked signal.
              The channel after the last one is silent.

Frames past the last edge are padding. They may hold anything, and give zeros.

Conjugates are physical here: while torch traces, it ignores lazy ones inside an operator.
"""

from torchdiva.kernels.plain.algebra import (
    add_scaled,
    balance,
    balance_backward,
    combine,
    floored,
    inverse_root,
    least_form,
    least_scale,
    log_determinant,
    margin,
    multiply,
    normalize,
    outer,
    power_steps,
    power_steps_backward,
    quadratic,
    safe_to_divide_by,
    solve,
    whitener,
    with_neighbours,
)
from torchdiva.kernels.plain.passes import (
    FAINT,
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
    progress,
    project,
    survey,
    take_bins,
    weighted_correlation,
    weighted_correlation_backward,
)

__all__ = [
    "FAINT",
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
    "floored",
    "glide",
    "inverse_root",
    "least_form",
    "least_scale",
    "log_determinant",
    "margin",
    "multiply",
    "normalize",
    "outer",
    "peak",
    "persistence",
    "power",
    "power_steps",
    "power_steps_backward",
    "progress",
    "project",
    "quadratic",
    "safe_to_divide_by",
    "solve",
    "survey",
    "take_bins",
    "weighted_correlation",
    "weighted_correlation_backward",
    "whitener",
    "with_neighbours",
]
