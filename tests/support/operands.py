"""Small inputs for each of the operators."""

import torch

from tests.support.signals import noise, uniform
from torchdiva.kernels import backend
from torchdiva.kernels.ops.declaring import OPERATORS

# Blocks that are empty, shorter than a vector and longer than a chunk, and an item with no frames.
RAGGED = [[0, 3, 3, 300], [0, 8, 25, 41], [0, 0, 0, 0]]
SMALL = [[0, 2, 5], [0, 3, 4]]


def arguments(name, dtype, edges, bins=2, channels=3):
    edges = torch.tensor(edges)
    batch, blocks, frames = len(edges), edges.shape[1] - 1, int(edges.max())
    real, span = dtype.to_real(), (edges, int(edges.diff().max()))
    x = noise(batch, channels, bins, frames, dtype=dtype)
    filters = noise(batch, 2, bins, blocks, channels, dtype=dtype, seed=1)
    factors = noise(batch, 2, bins, blocks, channels, 3 * channels, dtype=dtype, seed=2)
    matrices = factors @ factors.mH
    weights = uniform(batch, 2, bins, frames, dtype=real)
    # The present, the past, a tap that is not in use, and one from before the first frame.
    taps = torch.tensor([[0, 0], [channels - 1, 2], [channels, 1], [0, 11], [0, 400]])
    delays = taps.repeat(batch, 1, 1), edges[:, -1].clone()
    averaged = matrices[:, :1], filters[:, :, :, :1], edges.diff().to(real) / frames, 0.2
    image = noise(batch, 3, 7, channels, dtype=real)
    return {
        "peak": (x, edges),
        "energy": (x, uniform(batch, dtype=real), edges),
        "phase_agreement": (
            x,
            torch.tensor([1, 0] * 5),
            uniform(batch, dtype=real),
            delays[1],
            2,
            1e-3,
        ),
        "delayed_covariance": (x, weights[:, :1], *delays),
        "delayed_project": (noise(batch, 4, bins, 1, len(taps), dtype=dtype), x, *delays),
        "delayed_correlate": (x, noise(batch, 4, bins, frames, dtype=dtype, seed=4), *delays),
        "delayed_adjoint": (
            noise(batch, channels, bins, 1, len(taps), dtype=dtype),
            x,
            *delays,
            channels,
        ),
        "project": (filters, x, *span),
        "project/one block": (filters[:, :, :, :1], x, edges[:, [0, -1]], frames),
        "put_bins": (x, torch.arange(bins).flip(0).repeat(batch, 1), bins + 1),
        "take_bins": (x, torch.tensor([1, 0, 1]).repeat(batch, 1)),
        "phase_stability": (x, torch.arange(batch) % channels, weights[:, 0, 0].round(), 2, 3),
        "add_scaled": (
            matrices,
            uniform(batch, 2, bins, blocks, dtype=real),
            matrices[:, :1, :, :1],
        ),
        "with_neighbours": (matrices, 0.4),
        "with_neighbours/vectors": (filters, 0.4),
        "block_sums": (weights, *span),
        "power_steps_backward": (filters.flip(1), matrices, filters, 3),
        "power": (filters, x, *span),
        "crossfade": (noise(batch, 2, bins, blocks + 1, channels, dtype=dtype), x, *span),
        "correlate": (x, noise(batch, 2, bins, frames, dtype=dtype, seed=3), *span),
        "covariance": (x, weights, *span),
        "covariance/one bin": (x, weights[:, :1, :1], *span),
        "covariance_backward": (factors[..., :channels], x, weights, *span),
        "weighted_correlation": (filters, x, weights, *span),
        "weighted_correlation_backward": (filters.flip(1), filters, x, weights, *span),
        "normalize": (matrices[:, :1, :, :1], filters[:, :, :, :1]),
        "normalized_average": averaged,
        "normalized_average_backward": (factors[:, :, :, :1, :, :channels], *averaged),
        "multiply": (factors[:, :1, ..., :2, :channels], filters[:, :, :, :1]),
        "multiply/matrices": (matrices[:, :1], factors[:, :, :, :1, :, :2]),
        "quadratic": (matrices[:, :1], filters[:, :, :, :1]),
        "combine": (matrices[:, :1], uniform(batch, 2, bins, blocks, dtype=real)),
        "power_steps": (matrices, filters, 3),
        "power_steps/even": (matrices, filters, 4),
        "solve": (matrices[:, :1], factors[..., :2]),
        "mahalanobis": (matrices, x, *span),
        "log_determinant": (matrices,),
        "convolution": (image, noise(2, channels, 3, 3, dtype=real, seed=1), 2),
        "convolution/frames": (image[:, :1], noise(2, channels, 1, 5, dtype=real, seed=1), 2),
        "whitener": (matrices[:, 0, :, 0],),
    }[name]


DIFFERENTIABLE = [
    *("convolution", "convolution/frames"),
    *("project", "project/one block", "power", "crossfade", "correlate"),
    *("weighted_correlation", "normalize", "normalized_average"),
    *("delayed_covariance", "delayed_project", "mahalanobis", "log_determinant"),
    *(
        "take_bins",
        "block_sums",
        "multiply/matrices",
        "add_scaled",
        "with_neighbours",
        "with_neighbours/vectors",
    ),
    *(
        "covariance",
        "covariance/one bin",
        "multiply",
        "power_steps",
        "power_steps/even",
        "quadratic",
        "combine",
        "solve",
    ),
]
ALL = [
    *(
        *DIFFERENTIABLE,
        "peak",
        "energy",
        "phase_agreement",
        "phase_stability",
        "whitener",
        "put_bins",
    ),
    *(
        "covariance_backward",
        "power_steps_backward",
        "weighted_correlation_backward",
        "normalized_average_backward",
    ),
    *("delayed_correlate", "delayed_adjoint"),
]
# For a GPU. torch's own `scatter_add_` and convolutions are one launch already.
WITH_KERNELS = [name for name in ALL if not name.startswith(("put_bins", "convolution"))]


def with_gradients(values):
    def is_data(value):  # The others describe the blocks.
        return torch.is_tensor(value) and value.ndim > 3

    return [value.clone().requires_grad_() if is_data(value) else value for value in values]


def operator(name, backend_name):
    def call(*inputs):
        with backend.running(backend_name, inputs[0].device):
            return OPERATORS[name.split("/")[0]](*inputs)

    return call
