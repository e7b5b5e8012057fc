"""What must not change a result: the batch, padding, zero channels, scale and precision."""

import pytest
import torch
from torch.nn.functional import pad

from tests.support.calls import assert_as_if_alone
from tests.support.signals import (
    default_and_published,
    every_backend,
    every_scheme,
    main_backend_first,
    mixture,
    noise,
    output_and_gradient,
    relative_error,
    uniform,
)
from torchdiva import FastDIVA, FrontEnd

LENGTHS = [250, 131, 77]


@default_and_published
@every_scheme
@main_backend_first
@pytest.mark.parametrize("blocks", [None, 3])
@pytest.mark.sampled(1)
def test_padding(make, scheme, backend, blocks):
    items = [mixture(frames=length, seed=length) for length in LENGTHS]
    layer = make(2, blocks, 3, scheme, backend=backend)
    assert_as_if_alone(layer, items, float("nan"))
    masks = [(item[:2].abs() > 0.2).float() for item in items]
    assert_as_if_alone(layer, items, float("inf"), masks)


@every_backend
@pytest.mark.parametrize("filler", [0, float("nan")])
@pytest.mark.wide
def test_padded_waveforms(backend, filler):
    loudness = uniform(3, 20).repeat_interleave(1000, 1) ** 3
    waveform = noise(3, 3, dtype=torch.float32) @ (loudness * noise(3, 20000, dtype=torch.float32))
    items = [waveform[:, :length] for length in (20000, 9001, 8192)]
    assert_as_if_alone(FrontEnd(4000, FastDIVA(backend=backend)), items, filler)


@default_and_published
@every_scheme
@every_backend
@pytest.mark.parametrize("poison", [float("nan"), float("inf")])
@pytest.mark.sampled(2)
def test_a_nan_stays_in_its_item(make, scheme, backend, poison):
    layer, clean = make(2, 2, 2, scheme, backend=backend), mixture()
    batch = torch.stack([clean, clean])
    batch[0, 1, 2, 3] = poison
    together, alone = output_and_gradient(layer, batch), output_and_gradient(layer, clean)
    assert not together[0][0].isfinite().all()
    for found, expected in zip(together, alone, strict=True):
        assert relative_error(found[1], expected) < 1e-3


@default_and_published
@every_scheme
@every_backend
@pytest.mark.parametrize("sources", [1, 3])
@pytest.mark.wide
def test_zero_channels_change_nothing(make, scheme, backend, sources):
    layer, spec = make(sources, 2, 3, scheme, backend=backend), mixture()
    output, gradient = output_and_gradient(layer, pad(spec, (0, 0, 0, 0, 0, 3)))
    expected_output, expected_gradient = output_and_gradient(layer, spec)
    assert relative_error(output, expected_output) < 1e-3
    assert relative_error(gradient[:3], expected_gradient) < 1e-3


@default_and_published
@every_scheme
@every_backend
@pytest.mark.sampled(2)
def test_scale(make, scheme, backend):
    layer, spec = make(2, 2, 3, scheme, backend=backend), mixture()
    for gain in (32768, 1e-7, 1e-18, 1e25):
        assert relative_error(layer(gain * spec) * (1 / gain), layer(spec)) < 1e-3


@every_backend
@pytest.mark.parametrize("half", [torch.float16, torch.bfloat16], ids=str)
@pytest.mark.wide
def test_mixed_precision_computes_in_single(backend, half):
    front_end = FrontEnd(1000, FastDIVA(backend=backend))
    waveform = mixture(3, 1, 4000, torch.float32)[:, 0].to(half)
    mask = uniform(1, 1, front_end.stft.num_frames(4000)).to(half)
    expected = output_and_gradient(front_end, waveform.float(), mask=mask.float())
    with torch.autocast("cpu", half):
        found = output_and_gradient(front_end.to(half), waveform, mask=mask)
    assert torch.equal(found[0], expected[0])
    assert relative_error(found[1], expected[1]) < 0.02


@every_backend
@pytest.mark.wide
def test_single_precision_copes_with_close_microphones(backend):
    """The channels differ by a thousandth, which squares to a condition number of a million."""
    spec = mixture(4, 8, 300, torch.complex128)
    spec = (spec[:1] + 1e-3 * spec).to(torch.complex64)
    layer = FastDIVA(backend=backend)
    assert relative_error(layer(spec), layer(spec.to(torch.complex128))) < 1e-3
