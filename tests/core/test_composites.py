"""The loops of the composite operators, beside the functions that define them."""

import pytest
import torch

from tests.operands import RAGGED, SMALL
from tests.signals import gradients, mixture, noise, output_and_gradient, relative_error, uniform
from torchdiva import FastDIVA
from torchdiva.functional.bands import Bands
from torchdiva.functional.preprocessing.whitening import whiten_with_statistics
from torchdiva.functional.wiener import wiener_correlation
from torchdiva.kernels import backend
from torchdiva.kernels.blocks import Blocks
from torchdiva.source_models.network import activate
from torchdiva.source_models.neural import modulate

pytestmark = pytest.mark.wide

BACKENDS = "fused", "plain"
every_step = pytest.mark.parametrize("step", [whiten_with_statistics, wiener_correlation])


def case(step, dtype, edges, bins=2, channels=3):
    """The blocks, a step's inputs, and the places of those that have a gradient."""
    edges = torch.tensor(edges)
    batch, blocks, frames = len(edges), edges.shape[1] - 1, int(edges.max())
    real = dtype.to_real()
    # The channels swell and fade together, so that some bins have a leak.
    x = noise(batch, channels, bins, frames, dtype=dtype) * uniform(frames, dtype=real) ** 2
    w = noise(batch, 2, bins, blocks, channels, dtype=dtype, seed=1)
    microphone = noise(batch, 1, bins, 1, channels, dtype=dtype, seed=2)
    factors = noise(batch, 2, bins, blocks, channels, 3 * channels, dtype=dtype, seed=3)
    matrices = factors @ factors.mH
    one = matrices[:, :1, :, :1]
    lower = torch.linalg.cholesky(one)
    basis = lower, torch.linalg.inv(lower).tril(), 1 + uniform(batch, 1, 1, 1, 1, dtype=real)
    counted = uniform(batch, 1, 1, frames, seed=4) > 0.2
    blocks = Blocks.of(edges, int(edges.diff().max()), x)
    inputs, leaves = {
        whiten_with_statistics: ((x, *basis, counted, 0.1, blocks), [0]),
        wiener_correlation: ((x, w, microphone, blocks, 1e-6), [0, 1, 2]),
    }[step]
    return blocks, list(inputs), leaves


def outputs(step, name, *inputs):
    with backend.running(name, inputs[0].device):
        result = step(*inputs)
    return result if isinstance(result, tuple) else (result,)


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128], ids=str)
@pytest.mark.parametrize(("channels", "bins"), [(2, 2), (4, 19), (9, 2)])
@every_step
def test_a_loop_equals_its_definition(step, channels, bins, dtype):
    results = []
    for name in BACKENDS:
        _, inputs, leaves = case(step, dtype, RAGGED, bins, channels)
        results.append(list(outputs(step, name, *inputs)))
        if leaves:
            leaves = [inputs[i].requires_grad_() for i in leaves]
            found = torch.cat([y.flatten() for y in outputs(step, name, *inputs)])
            results[-1] += gradients(found, leaves, noise(len(found), dtype=dtype))
    for found, expected in zip(*results, strict=True):
        assert found.shape == expected.shape
        assert relative_error(found, expected) < 100 * torch.finfo(dtype).eps


@every_step
def test_first_and_second_derivatives(step):
    _, inputs, leaves = case(step, torch.complex128, SMALL)
    for i in leaves:
        inputs[i] = inputs[i].clone().requires_grad_()

    assert torch.autograd.gradcheck(step, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(step, inputs, fast_mode=True)


@every_step
def test_the_padding_may_hold_anything(step):
    blocks, (x, *rest), _ = case(step, torch.complex64, RAGGED)
    expected = outputs(step, "fused", x, *rest)
    found = outputs(step, "fused", x.masked_fill(~blocks.valid, torch.nan), *rest)
    assert all(map(torch.equal, found, expected))


def test_training_sees_the_same_bits_as_inference():
    """The batch is large enough for several threads."""
    spec = torch.stack([mixture(4, 257, 300, seed=seed) for seed in range(3)])
    layer, lengths = FastDIVA(), torch.tensor([300, 170, 41])
    assert torch.equal(output_and_gradient(layer, spec, lengths)[0], layer(spec, lengths))


@pytest.mark.parametrize("width", [1, 16, 24, 41])
def test_the_fused_activation_equals_torch(width):
    hidden = 50 + noise(2, 5, 19, width, dtype=torch.float32)
    valid = (torch.arange(19) < torch.tensor([[19], [7]]))[:, None, :, None]
    inputs = hidden, valid, uniform(5, 1, width), *(uniform(2, width) - 0.3), 1e-5
    found, expected = (outputs(activate, name, *inputs) for name in BACKENDS)
    torch.testing.assert_close(found, expected, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize(("bands", "bins"), [(2, 1), (40, 9), (7, 129)])
def test_the_fused_modulation_equals_torch(bands, bins):
    one, other = uniform(2, 3, 2, bins, 21)
    inputs = Bands(bands, one).triangles, uniform(3, 2, 3, bands, 21) - 0.5, one, other
    torch.testing.assert_close(*(outputs(modulate, name, *inputs) for name in BACKENDS))
