"""Each composite's Triton kernels beside its definition, with the tiles that they have on a GPU."""

import pytest
import torch

from tests.support.gpu import assert_close, needs_triton, on_device
from tests.support.operands import WITH_KERNELS
from tests.support.signals import gradients, noise, uniform
from torchdiva.functional.common import context, images
from torchdiva.functional.common.bands import Bands
from torchdiva.functional.dereverberation import wpe
from torchdiva.kernels import agreement, backend
from torchdiva.source_models import corrections, fixed, network, neural

pytestmark = [needs_triton, pytest.mark.usefixtures("_tiles_of_a_gpu")]


def real(*shape, seed=0):
    return noise(*shape, dtype=torch.float32, seed=seed)


def is_valid(frames):
    return torch.arange(frames) < torch.tensor([[frames], [frames // 2]])


def between_bins_and_bands(bands, bins, frames):
    """The powers span 100 dB, some are zero, and they lie side by side as one pass gives them."""
    powers = 10 ** (10 * uniform(2, 4, bins, frames) - 6)
    source, rest = powers.masked_fill(powers < 1e-5, 0).chunk(2, 1)
    layout = Bands(bands, source)
    heard = layout.shares, source, rest, 1e-3
    summary, *levels = corrections.summarize.__wrapped__(*heard)
    terms = (uniform(2, 2, 6, bands, frames) - 0.5)[:, :, 3:]
    correction = *levels, layout.triangles, summary, terms
    return [
        (corrections.summarize, heard, [1, 2]),
        (corrections.modulate, correction, [0, 1, 3, 4]),
        (corrections.modulate, correction, [4]),
        (corrections.reweigh, (uniform(2, 2, 1, frames), 5.0, *correction), []),
    ]


def in_the_network(bands, frames, width):
    hidden, valid = 3 + real(2, bands, frames, width), is_valid(frames)
    norm = real(bands, 1, width, seed=1), real(width, seed=2), real(width, seed=3), 1e-5
    terms = real(2, bands, 1, width), real(2, 1, frames, width), hidden.flip(0)
    return [
        (network.activate, (hidden, valid[:, None, :, None], *norm), [0, 2, 3, 4]),
        (network.activate, (hidden, valid[:, None, :, None], *norm), [0]),
        (network.add_terms, (hidden, *terms), [0, 1, 2, 3]),
        (neural.pool, (real(2, 5, bands, 8 * frames), is_valid(8 * frames)[:, None, None], 3), [0]),
    ]


def around_the_solver(channels, bins, frames):
    valid = is_valid(frames)[:, None, None]
    x, late = noise(2, 2, channels, bins, frames)
    padded, scales = x.masked_fill(~valid, torch.nan), uniform(2, frames) * valid[:, 0, 0]
    w, microphone = noise(2, 2, bins, 1, channels), noise(2, 1, bins, 1, channels, seed=1)
    factors = noise(2, 1, bins, 3, channels, 2 * channels)
    shares = uniform(2, 1, 120 * bins, 1), uniform(2, 2, 120 * bins, 1, seed=1)
    return [
        (wpe.scaled, (padded, scales), []),
        (wpe.residual_power, (x, None), []),
        (wpe.residual_power, (x, late), []),
        (wpe.subtract_within, (padded, late, uniform(2, 1, 1), valid), []),
        (wpe.subtract_within, (padded, late, uniform(2, channels, frames), valid), []),
        (images.image_at, (microphone, w, factors @ factors.mH), []),
        (context.overlap, (w, microphone), []),
        (fixed.emphasize, (*shares, None, 0.8, 1e-3), []),
        (fixed.emphasize, (*shares, torch.arange(120 * bins + 1) ** 2, 0.8, 1e-3), []),
    ]


SMALL = [*between_bins_and_bands(2, 1, 1), *in_the_network(2, 3, 3), *around_the_solver(1, 1, 2)]
LARGE = [
    *between_bins_and_bands(40, 37, 19),
    *in_the_network(11, 9, 24),
    *around_the_solver(6, 5, 130),
]


def results(step, name, inputs, places):
    leaves = [inputs[place].detach().requires_grad_() for place in places]
    inputs = [dict(zip(places, leaves, strict=True)).get(i, x) for i, x in enumerate(inputs)]
    with backend.running(name, inputs[0].device):
        outputs = agreement.tensors(step(*inputs))
    if not leaves:
        return outputs
    joined = torch.cat([output.flatten() for output in outputs if output.requires_grad])
    return outputs, gradients(joined, leaves, real(len(joined), seed=9).to(joined.device))


@pytest.mark.parametrize(
    ("step", "inputs", "places"),
    [*SMALL, *(pytest.param(*case, marks=pytest.mark.wide) for case in LARGE)],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_a_kernel_equals_its_definition(step, inputs, places, kernels):
    found = results(step, "triton", on_device(inputs), places)
    assert kernels == [step.__name__, f"{step.__name__}_backward"][: 1 + bool(places)]
    assert_close(found, results(step, "plain", inputs, places), 2e-5)


def test_a_second_derivative_comes_from_the_definition(kernels):
    step, inputs, _ = in_the_network(2, 3, 4)[0]

    def curvature(name, hidden, *rest):
        with backend.running(name, hidden.device):
            total = sum(output.square().sum() for output in step(hidden.requires_grad_(), *rest))
        (slope,) = torch.autograd.grad(total, hidden, create_graph=True)
        return torch.autograd.grad(slope.square().sum(), hidden)

    assert_close(curvature("triton", *on_device(inputs)), curvature("plain", *inputs), 1e-4)
    assert kernels[0] == "activate"


def test_no_kernel_lacks_a_test():
    from torchdiva.kernels.gpu.backend import OPERATORS

    names = {
        step.__name__ + suffix
        for step, _, places in LARGE
        for suffix in ["", "_backward"][: 1 + bool(places)]
    }
    assert set(OPERATORS) == names | {name.split("/")[0] for name in WITH_KERNELS}
