"""`torch.func`, forward-mode autograd and tracing give what plain calls and backward give."""

import pytest
import torch
from torch.autograd import forward_ad

from tests.support.signals import every_backend, mixture, noise, output_and_gradient, relative_error
from torchdiva import WPE, FastDIVA, FrontEnd
from torchdiva.nn.stft import STFT
from torchdiva.source_models import Neural

pytestmark = [pytest.mark.wide, pytest.mark.filterwarnings("ignore:There is a performance drop")]

MODULES = {
    "layer": lambda: FastDIVA(num_iterations=2, checkpoint=True),
    "published": lambda: FastDIVA.published(2, 2, 2, "block_deflation"),
    "wpe": lambda: WPE(taps=2),
    "front end": lambda: FrontEnd(
        2000, FastDIVA(2, None, 2, source_model=Neural(width=4)), dereverberate=True
    ),
}


@pytest.fixture(params=MODULES)
def case(request):
    """A module, and a batch for it in double precision, with NaN in the padding."""
    if request.param == "front end":
        items = [mixture(3, 1, 1500, torch.float64, seed)[:, 0] for seed in (0, 5)]
    else:
        items = [mixture(3, 33, 60, torch.complex128, seed) for seed in (0, 5)]
    batch = torch.stack(items)
    batch[1, ..., -9:] = torch.nan
    return MODULES[request.param](), batch, batch.shape[-1] - torch.tensor([0, 9])


@every_backend
def test_the_tangent_along_the_input_is_the_output(backend):
    layer, spec = FastDIVA(backend=backend), mixture(bins=33).contiguous()
    output, tangent = torch.func.jvp(layer, (spec,), (spec,))
    assert relative_error(output, layer(spec)) < 1e-3
    assert relative_error(tangent, output) < 1e-3


def test_forward_mode_agrees_with_backward(case):
    module, batch, lengths = case
    direction = noise(*batch.shape, dtype=batch.dtype, seed=9)
    output, gradient = output_and_gradient(module, batch, lengths)
    _, tangent = torch.func.jvp(lambda x: module(x, lengths), (batch,), (direction,))
    found, expected = (output.conj() * tangent).sum(), (gradient.conj() * direction).sum()
    assert found.real.item() == pytest.approx(expected.real.item(), rel=1e-5)
    with forward_ad.dual_level():
        dual = module(forward_ad.make_dual(batch, direction), lengths)
        assert relative_error(forward_ad.unpack_dual(dual).tangent, tangent) < 1e-8


def test_vmap_of_grad_gives_each_items_gradient(case):
    module, batch, lengths = case

    def power(x, length):
        y = module(x, length)
        return (y * y.conj()).real.sum() / 2, y

    gradient, output = torch.func.vmap(torch.func.grad(power, has_aux=True))(batch, lengths)
    expected = output_and_gradient(module, batch, lengths)
    assert max(map(relative_error, (output, gradient), expected)) < 1e-6


@pytest.mark.filterwarnings("ignore")
def test_a_traced_stft_keeps_its_earlier_results():
    first, second = noise(2, 4, 40000, dtype=torch.float32)
    traced = torch.jit.trace(STFT(256), first)
    results = traced(first), traced(second)
    torch.testing.assert_close(results, (STFT(256)(first), STFT(256)(second)))


@pytest.mark.wide
def test_gradients_stay_finite_when_channels_take_turns():
    """Their statistics are diagonal, so a start can be exactly orthogonal to where steps lead."""
    spec = noise(2, 40, 130) * (torch.arange(130) < 65).eq(torch.tensor([[[True]], [[False]]]))
    spec = spec * torch.tensor([1, 300])[:, None, None]
    gradient = torch.func.grad(lambda x: FastDIVA()(x, dry=True).abs().square().sum())(spec)
    assert gradient.isfinite().all()
