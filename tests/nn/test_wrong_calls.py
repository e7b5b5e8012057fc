"""Wrong calls fail at once, with what was expected and what was found."""

import pytest
import torch

from torchdiva import FastDIVA, FrontEnd
from torchdiva.source_models import Laplace

SPEC = torch.ones(2, 3, 5, 100, dtype=torch.complex64)
WAVEFORM = torch.ones(2, 3, 8000)
LAYER, FRONT_END = FastDIVA(), FrontEnd(8000)


class Pooling(torch.nn.Module):
    def forward(self, power, context):
        return power.sum(-2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: LAYER(SPEC.movedim(-1, 1)), r"1 to 64 channels, found 100 .* come last"),
        (lambda: FRONT_END(WAVEFORM.mT), r"1 to 64 channels, found 8000 .* come last"),
        (lambda: FRONT_END(WAVEFORM[0, 0]), r"\(\.\.\., channel, time\), found \(8000,\)"),
        (lambda: LAYER(SPEC[..., :0]), "at least one bin and frame"),
        (lambda: LAYER(SPEC, mask=torch.ones(2, 1, 5, 99)), r"5, 100\).* found \(2, 1, 5, 99\)"),
        (lambda: LAYER(SPEC, mask=torch.ones(2, 1, 5, 100, device="meta")), "on cpu .* found meta"),
        (lambda: LAYER(SPEC, init=torch.ones(2, 1, 3, 5)), r"\(2, 1, 5, 3\), found \(2, 1, 3, 5\)"),
        (lambda: LAYER(SPEC, torch.tensor([100, 101])), "0 to 100 frames, found 101"),
        (lambda: LAYER(SPEC, torch.tensor([100, -1])), "0 to 100 frames, found -1"),
        (lambda: LAYER(SPEC, torch.tensor([1.0, 0.5])), "integer numbers of frames.* fractions"),
        (lambda: LAYER(SPEC, torch.tensor([100])), r"shape \(2,\).* found \(1,\)"),
        (lambda: FRONT_END(WAVEFORM, torch.tensor([8001, 1])), "0 to 8000 samples, found 8001"),
        (lambda: FastDIVA(4)(SPEC), r"as sources \(4\), found 3"),
        (lambda: FastDIVA(ref_channel=3)(SPEC), "below the 3 channels, found 3"),
        (lambda: FastDIVA(scheme="parallel"), "'symmetric', .* found 'parallel'"),
        (lambda: FastDIVA(hessian="exact"), "'measured', 'paper', found 'exact'"),
        (lambda: FastDIVA(num_blocks=0), "num_blocks to be at least 1, found 0"),
        (lambda: FastDIVA(source_model=Pooling())(SPEC), r"source model .* found \(2, 1, 100\)"),
        (lambda: LAYER.estimate(SPEC, tolerance=0), "positive tolerance, found 0"),
        (lambda: LAYER.estimate(SPEC).apply(SPEC[..., 1:]), r"found \(2, 3, 5, 99\)"),
        (lambda: FrontEnd(16), "sample_rate to be at least 1000, found 16"),
        (lambda: Laplace(floor=0), "positive floor, found 0"),
    ],
)
def test_wrong_values(call, message):
    with pytest.raises(ValueError, match=f"^Expected .*{message}"):
        call()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: LAYER(SPEC.numpy()), "torch.Tensor, found ndarray"),
        (lambda: FRONT_END(WAVEFORM.short()), "floating point, found torch.int16"),
        (lambda: FRONT_END(SPEC), "real waveform, found torch.complex64"),
        (lambda: LAYER(SPEC, mask=SPEC[:, :1]), "real mask"),
        (lambda: LAYER(SPEC.real, init=SPEC[:, :1, :, :3]), "real init for real data"),
        (lambda: FastDIVA(1.5), "integer, found 1.5"),
        (lambda: FastDIVA(source_model="laplace"), "nn.Module, found 'laplace'"),
    ],
)
def test_wrong_types(call, message):
    with pytest.raises(TypeError, match=f"^Expected .*{message}"):
        call()
