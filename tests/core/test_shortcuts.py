"""The loops that take over whole steps, beside the functions that define those steps."""

import pytest
import torch

from tests.operands import RAGGED, SMALL
from tests.signals import gradients, mixture, noise, output_and_gradient, relative_error, uniform
from torchdiva import FastDIVA
from torchdiva.functional import health, images, whitening, wiener
from torchdiva.functional.blocks import Blocks
from torchdiva.functional.kernels import Kernels

pytestmark = pytest.mark.wide

DIFFERENTIABLE = [
    whitening.change_basis,
    wiener.blind_correlation,
    images.image_at,
]
every_step = pytest.mark.parametrize("step", [*DIFFERENTIABLE, health.loudness])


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
    inputs, leaves = {
        health.loudness: ((x,), []),
        whitening.change_basis: ((x, *basis, counted, 0.1), [0]),
        wiener.blind_correlation: ((x, w, microphone), [0, 1, 2]),
        images.image_at: ((matrices[:, :1], w[:, :, :, :1], microphone), [0, 1, 2]),
    }[step]
    return Blocks.of(edges, int(edges.diff().max()), x), list(inputs), leaves


def outputs(step, *inputs):
    result = step(*inputs)
    return result if isinstance(result, tuple) else (result,)


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128], ids=str)
@pytest.mark.parametrize(("channels", "bins"), [(2, 2), (4, 19), (9, 2)])
@every_step
def test_a_loop_equals_its_definition(step, channels, bins, dtype):
    results = []
    for fused in (True, False):
        blocks, inputs, leaves = case(step, dtype, RAGGED, bins, channels)
        results.append(list(outputs(step, Kernels(blocks, fused), *inputs)))
        if leaves:
            leaves = [inputs[i].requires_grad_() for i in leaves]
            found = torch.cat([y.flatten() for y in outputs(step, Kernels(blocks, fused), *inputs)])
            results[-1] += gradients(found, leaves, noise(len(found), dtype=dtype))
    for found, expected in zip(*results, strict=True):
        assert found.shape == expected.shape
        assert relative_error(found, expected) < 100 * torch.finfo(dtype).eps


@pytest.mark.parametrize("step", DIFFERENTIABLE)
def test_first_and_second_derivatives(step):
    blocks, inputs, leaves = case(step, torch.complex128, SMALL)
    for i in leaves:
        inputs[i] = inputs[i].clone().requires_grad_()

    def run(*inputs):
        return step(Kernels(blocks, True), *inputs)

    assert torch.autograd.gradcheck(run, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(run, inputs, fast_mode=True)


@pytest.mark.parametrize("step", [health.loudness, *DIFFERENTIABLE[:2]])
def test_the_padding_may_hold_anything(step):
    blocks, (x, *rest), _ = case(step, torch.complex64, RAGGED)
    expected = outputs(step, Kernels(blocks, True), x, *rest)
    found = outputs(step, Kernels(blocks, True), x.masked_fill(~blocks.valid, torch.nan), *rest)
    assert all(map(torch.equal, found, expected))


@pytest.mark.parametrize("level", [0, 1e-30, 1e-12, 1e30])
def test_the_loudness_stays_in_range(level):
    blocks, (x,), _ = case(health.loudness, torch.complex64, RAGGED, bins=7)
    x = x * level * torch.logspace(-6, 0, 7)[:, None] * torch.tensor([1, 0, 1e-3])[:, None, None]
    found, expected = (health.loudness(Kernels(blocks, fused), x) for fused in (True, False))
    torch.testing.assert_close(found, expected, atol=1e-37, rtol=1e-5)


def test_training_sees_the_same_bits_as_inference():
    """Only inference chains the loops of a leap. The batch is large enough for several threads."""
    spec = torch.stack([mixture(4, 257, 300, seed=seed) for seed in range(3)])
    layer, lengths = FastDIVA(), torch.tensor([300, 170, 41])
    assert torch.equal(output_and_gradient(layer, spec, lengths)[0], layer(spec, lengths))
