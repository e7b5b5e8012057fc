"""Small seeded signals, and the measures that the tests of the layer share."""

import pytest
import torch

from torchdiva import FastDIVA

SCHEMES = ["symmetric", "block_deflation", "deflation"]
every_scheme = pytest.mark.parametrize("scheme", SCHEMES)
# For costly tests: by default one backend, and the other with `-m wide`.
main_backend_first = pytest.mark.parametrize(
    "backend", ["fused", pytest.param("plain", marks=pytest.mark.wide)]
)
every_backend = pytest.mark.parametrize("backend", ["fused", "plain"])
default_and_published = pytest.mark.parametrize(
    "make", [FastDIVA, FastDIVA.published], ids=["default", "published"]
)


def noise(*shape, dtype=torch.complex64, seed=0):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def uniform(*shape, dtype=torch.float32, seed=0):
    return torch.rand(shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def bursts(count, bins, frames, dtype=torch.complex64, seed=0):
    """Independent sources whose bins swell and fade together, as in speech."""
    envelope = uniform(count, 1, frames, dtype=dtype.to_real(), seed=seed + 1) ** 3
    return envelope * noise(count, bins, frames, dtype=dtype, seed=seed)


def mixture(channels=3, bins=5, frames=120, dtype=torch.complex64, seed=0):
    """A static mixture of as many bursty sources as channels."""
    matrices = noise(bins, channels, channels, dtype=dtype, seed=seed + 2) / 3 + torch.eye(channels)
    return torch.einsum("fcs,sfn->cfn", matrices, bursts(channels, bins, frames, dtype, seed))


def relative_error(found, expected):
    found, expected = (tensor.detach().to(torch.complex128) for tensor in (found, expected))
    return ((found - expected).norm() / expected.norm()).item()


def output_and_gradient(module, signal, *args, **kwargs):
    """The output, and the gradient of its power with respect to the signal."""
    signal = signal.detach().requires_grad_()
    output = module(signal, *args, **kwargs)
    return output.detach(), gradients(output, [signal], output.detach())[0]


def gradients(output, leaves, direction):
    """From a scalar, since torch would import SymPy to check the shape of anything else."""
    return torch.autograd.grad((output * direction.conj()).real.sum(), leaves)


class Network(torch.nn.Module):
    """A user's own source model, with parameters and a weight for every bin."""

    def __init__(self):
        super().__init__()
        self.mix = torch.nn.Parameter(torch.tensor([0.3, 1.0, 0.1]))

    def forward(self, power, context):
        own, shared, floor = self.mix.abs()
        return 1 / (own * power + shared * power.mean(-2, keepdim=True) + floor)
