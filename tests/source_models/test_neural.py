"""The learned source model keeps the guarantees of the layer."""

import pytest
import torch

from tests.support.signals import every_scheme, mixture, noise, output_and_gradient, relative_error
from torchdiva import FastDIVA, FrontEnd
from torchdiva.source_models import Neural


@pytest.fixture(scope="module")
def model():
    return FrontEnd.pretrained().layer.source_model


def test_untrained_it_is_nearly_the_blind_default():
    spec = mixture(bins=33)
    assert relative_error(FastDIVA(source_model=Neural())(spec), FastDIVA()(spec)) < 0.05


@every_scheme
@pytest.mark.wide
def test_an_item_does_not_depend_on_its_batch_or_scale(model, scheme):
    layer, spec = FastDIVA(2, None, 2, scheme, model), mixture(bins=33, frames=70)
    batch = torch.zeros(2, 4, 33, 110, dtype=spec.dtype)
    batch[0, :3, :, :70], batch[0, ..., 70:], batch[1] = 32768 * spec, torch.nan, torch.nan
    found = output_and_gradient(layer, batch, torch.tensor([70, 110]))
    for padded, alone in zip(found, output_and_gradient(layer, spec), strict=True):
        assert relative_error(padded[0, : len(alone), :, :70] / 32768, alone) < 1e-3


@pytest.mark.parametrize("shape", [(1, 9, 20), (3, 1, 20), (3, 9, 1), (4, 65, 60)])
@pytest.mark.parametrize("kind", ["silent", "duplicated", "dead", "gaps"])
@pytest.mark.sampled(2)
def test_awkward_input_stays_finite(model, shape, kind):
    spec = noise(*shape)
    if kind == "duplicated":
        spec[:] = spec[0].clone()
    else:
        spec[{"silent": ..., "dead": 0, "gaps": (..., slice(None, None, 2), slice(48))}[kind]] = 0
    output, gradient = output_and_gradient(FastDIVA(source_model=model), spec)
    assert gradient.isfinite().all()
    assert output.norm() <= 2 * spec.norm()


@pytest.mark.wide
def test_gradients_through_the_network_are_right(model):
    layer = FastDIVA(num_blocks=2, num_iterations=2, source_model=model)
    spec = mixture(2, 4, 24, torch.complex128).requires_grad_()
    assert torch.autograd.gradcheck(layer, spec, eps=1e-7, atol=1e-4, fast_mode=True)
