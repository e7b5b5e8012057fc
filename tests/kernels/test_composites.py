"""The loops of the composite operators, beside the functions that define them."""

import pytest
import torch

from tests.support.operands import RAGGED, SMALL
from tests.support.signals import (
    gradients,
    mixture,
    noise,
    output_and_gradient,
    relative_error,
    uniform,
)
from torchdiva import FastDIVA
from torchdiva.functional.common.bands import Bands
from torchdiva.functional.dereverberation.parameters import REGULARIZATION
from torchdiva.functional.dereverberation.wpe import Prediction, choose_taps, subtract_late
from torchdiva.functional.postprocessing.wiener import wiener_correlation
from torchdiva.functional.preprocessing.whitening import whiten_with_statistics
from torchdiva.kernels import backend
from torchdiva.kernels.blocks import Blocks
from torchdiva.source_models.corrections import Correction, modulate, reweigh, summarize
from torchdiva.source_models.network import activate, convolve

pytestmark = pytest.mark.wide

BACKENDS = "fused", "plain"
both_precisions = pytest.mark.parametrize("real", [torch.float32, torch.float64], ids=str)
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


def assert_equals_its_definition(step, *inputs, ulps):
    """Relative to the largest value of each output."""
    for found, expected in zip(*(outputs(step, name, *inputs) for name in BACKENDS), strict=True):
        limit = ulps * torch.finfo(expected.dtype).eps * expected.abs().max().item()
        torch.testing.assert_close(found, expected, atol=limit, rtol=0)


@both_precisions
@pytest.mark.parametrize("is_whole", [False, True])
@pytest.mark.parametrize(
    ("bands", "frames", "inputs", "width", "dilation"),
    [(2, 1, 1, 1, 1), (7, 19, 6, 5, 2), (40, 33, 24, 24, 8), (5, 3, 3, 13, 32)],
)
def test_the_fused_convolution_equals_torch(bands, frames, inputs, width, dilation, is_whole, real):
    x, weight = noise(2, bands, frames, inputs, dtype=real), noise(width, inputs, 3, 3, dtype=real)
    shapes = [(bands, 1), (2, 1, frames), (2, bands, frames)][: 3 if is_whole else 1]
    terms = [noise(*shape, width, dtype=real, seed=1) for shape in shapes]
    assert_equals_its_definition(convolve, x, weight, dilation, *terms, ulps=30)


def correction(bands, bins, frames, real):
    """Its powers span 200 dB, and some are zero."""
    source, rest = 10 ** (20 * uniform(2, 3, 2, bins, frames, dtype=real) - 12)
    layout = Bands(bands, source)
    heard = layout.shares, source, rest.masked_fill(rest < 1e-10, 0), 1e-3
    summary, *levels = outputs(summarize, "plain", *heard)
    terms = uniform(3, 2, 3, bands, frames, dtype=real) - 0.5
    return heard, Correction(*levels, layout.triangles, summary, terms)


@both_precisions
@pytest.mark.parametrize(("bands", "bins", "frames"), [(2, 1, 1), (40, 9, 21), (7, 129, 530)])
def test_the_loops_between_bins_and_bands_equal_torch(bands, bins, frames, real):
    heard, found = correction(bands, bins, frames, real)
    assert_equals_its_definition(summarize, *heard, ulps=10)
    assert_equals_its_definition(modulate, *found, ulps=50)  # Levels of up to 18 cancel.


@both_precisions
def test_a_correction_of_any_size_stays_within_its_reach(real):
    sizes = torch.tensor([-torch.inf, -1e30, -300, 0, 300, 1e30, torch.inf, torch.nan], dtype=real)
    _, found = correction(2, 3, len(sizes), real)
    found.terms.zero_()[:, :, 0] = sizes
    (weights,) = outputs(reweigh, "fused", torch.ones_like(found.source), 5.0, *found)
    expected = (5 * (sizes / 5).tanh()).exp()
    torch.testing.assert_close(weights[0, 0, 1], expected, equal_nan=True)


@pytest.mark.parametrize(("dtype", "limit"), [(torch.complex64, 1e-4), (torch.complex128, 1e-11)])
@pytest.mark.parametrize("settings", [Prediction(), Prediction(2, 5, 1), Prediction(3, 1, 3)])
@pytest.mark.parametrize(("channels", "bins", "frames"), [(1, 2, 40), (5, 19, 600), (9, 3, 150)])
def test_the_fused_wpe_equals_torch(channels, bins, frames, settings, dtype, limit):
    """One item has a dead channel, one is too short for any tap, and the padding is not read."""
    lengths, real = torch.tensor([frames, frames - 17, 3]), dtype.to_real()
    x, target = noise(2, 3, channels, bins, frames, dtype=dtype) * uniform(frames, dtype=real)
    blocks, live = Blocks.by_count(lengths, x, 1), torch.ones(3, channels, dtype=torch.bool)
    live[1, 0] = False
    scales = (uniform(3, frames, dtype=real) - 0.1).relu() * blocks.valid[:, 0, 0]
    x, target = (signal.masked_fill(~blocks.valid, torch.nan) for signal in (x, target))
    gains, taps = uniform(3, channels, frames, dtype=real), choose_taps(live, lengths, settings)
    limits = REGULARIZATION.floor, REGULARIZATION.loading
    inputs = target, gains, x, scales, taps, blocks, settings.num_iterations, *limits
    (found,), (expected,) = (outputs(subtract_late, name, *inputs) for name in BACKENDS)
    late = expected - target.nan_to_num(0)
    assert (found - expected).norm() < limit * late.norm()
