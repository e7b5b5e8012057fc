"""Extraction that is told who speaks when: what it achieves, and that the guarantees hold."""

import pytest
import torch
from torch._subclasses import FakeTensorMode

from tests.support.devices import SYNCHRONISING, Recorder
from tests.support.signals import (
    bursts,
    main_backend_first,
    noise,
    output_and_gradient,
    relative_error,
)
from torchdiva import FastDIVA, FrontEnd
from torchdiva.source_models import Neural

RATE = 2000
# Three talkers, each cut into by the next.
TURNS = [(0, 130), (90, 220), (180, 300)]
wet_and_dry = pytest.mark.parametrize("dereverberate", [False, True], ids=["wet", "dry"])


def rows(turns, length):
    time = torch.arange(length)
    return torch.stack([(start <= time) & (time < stop) for start, stop in turns])


def meeting(turns=TURNS, channels=3, bins=12, frames=300, drift=0.0, dtype=torch.complex64):
    """A spectrogram, the activity, and each talker at microphone 0. `drift` is in radians."""
    activity = rows(turns, frames)
    speech = bursts(len(turns), bins, frames, dtype) * activity[:, None]
    angles, speeds = noise(2, channels, len(turns), bins, 1, dtype=dtype.to_real(), seed=5)
    images = speech * (1j * (3 * angles + speeds * torch.linspace(0, drift, frames))).exp()
    hiss = 0.01 * noise(channels, bins, frames, dtype=dtype, seed=7)
    return images.sum(1) + hiss, activity, images[0]


def recording(channels=3, seconds=6):
    """The same as waveforms, in which each talker reaches each microphone with its own delay."""
    samples = seconds * RATE
    activity = rows([[time * samples // 300 for time in turn] for turn in TURNS], samples)
    envelopes = bursts(3, 1, samples // 100, torch.float32)[:, 0].abs().repeat_interleave(100, 1)
    speech = envelopes * noise(3, samples, dtype=torch.float32, seed=3) * activity
    heard = [sum(speech[k].roll(c * (k - 1)) for k in range(3)) for c in range(channels)]
    hiss = 0.003 * noise(channels, samples, dtype=torch.float32, seed=7)
    return torch.stack(heard) + hiss, activity, speech


def errors(found, expected, activity):
    """Each talker's, within their turns."""
    parts = zip(found, expected, activity, strict=True)
    return [relative_error(one[..., turn], other[..., turn]) for one, other, turn in parts]


@pytest.mark.parametrize(
    ("scene", "worst"),
    [
        pytest.param({}, 0.2, id="interruptions"),
        pytest.param(
            {"turns": [(50 * k, 50 * k + 80) for k in range(5)], "channels": 2},
            0.4,
            id="more talkers than microphones",
        ),
        pytest.param({"turns": [(0, 200), (60, 140), (180, 300)]}, 0.3, id="never alone"),
        pytest.param({"turns": [(0, 200), (100, 106), (180, 300)]}, 0.4, id="a turn of 0.2 s"),
        pytest.param({"drift": 1.0}, 0.25, id="moving"),
    ],
)
def test_every_talker_is_extracted(scene, worst):
    spec, activity, images = meeting(**scene)
    found = FastDIVA(len(activity))(spec, activity=activity)
    assert max(errors(found, images, activity)) < worst
    assert max(errors(spec[[0] * len(activity)], images, activity)) > 2 * worst


@pytest.mark.parametrize("shift", [-8, 8])
def test_boundaries_may_be_a_quarter_of_a_second_off(shift):
    spec, activity, images = meeting()
    sloppy = rows([(start + shift, stop - shift) for start, stop in TURNS], 300)
    assert max(errors(FastDIVA(3)(spec, activity=sloppy), images, activity)) < 0.25


@wet_and_dry
def test_waveforms_are_extracted_and_silent_away_from_their_turns(dereverberate):
    waveform, activity, speech = recording()
    front_end = FrontEnd(RATE, FastDIVA(2), dereverberate=dereverberate)
    voices = front_end(waveform, activity=activity)
    assert max(errors(voices, speech[:2], activity[:2])) < 0.3
    assert not voices[0, 130 * 40 + RATE // 2 :].any()
    assert not voices[1, : 90 * 40 - RATE // 2].any()
    assert not front_end(waveform, activity=torch.zeros_like(activity)).any()


def test_extract_gives_any_number_of_talkers():
    waveform, activity, _ = recording(channels=2)
    found = FrontEnd(RATE).extract(waveform, activity=activity, num_sources=3)
    assert (
        relative_error(found.voices, FrontEnd(RATE, FastDIVA(3))(waveform, activity=activity)) == 0
    )
    assert relative_error(found.voices[:1], FrontEnd(RATE)(waveform, activity=activity)) < 1e-5
    assert found.beamformer.separating.isfinite().all()
    assert found.beamformer.health.live.all()


def test_images_are_heard_at_every_microphone():
    spec, activity, _ = meeting()
    images = FastDIVA(3, scaling="images")(spec, activity=activity)
    heard = FastDIVA(3, ref_channel=2)(spec, activity=activity)
    assert relative_error(images[:, 2], heard) < 0.05


@wet_and_dry
def test_a_model_has_a_say_and_can_be_trained_through_the_guidance(dereverberate):
    waveform, activity, speech = recording()
    layer = FastDIVA(2, source_model=Neural(bands=4, width=2, depth=1))
    voices = FrontEnd(RATE, layer, dereverberate=dereverberate)(waveform, activity=activity)
    assert max(errors(voices.detach(), speech[:2], activity[:2])) < 0.3
    (voices - speech[:2]).square().sum().backward()
    gradient = torch.cat([p.grad.flatten() for p in layer.source_model.judge.parameters()])
    assert 0 < gradient.norm() < torch.inf


@wet_and_dry
@main_backend_first
@pytest.mark.wide
def test_padding_of_time_talkers_and_channels_changes_nothing(dereverberate, backend):
    waveform, activity, _ = recording()
    front_end = FrontEnd(RATE, FastDIVA(2, backend=backend), dereverberate=dereverberate)
    length = 9001
    alone = output_and_gradient(front_end, waveform[:, :length], activity=activity[:, :length])

    batch = torch.cat([waveform, torch.zeros_like(waveform[:2])]).repeat(2, 1, 1)
    batch[0, :, length:] = batch[1, 1, 500] = torch.nan
    padded = torch.cat([activity, torch.zeros_like(activity[:2])]).repeat(2, 1, 1)
    padded[0, :, length:] = True
    lengths = torch.tensor([length, 12000])
    together = output_and_gradient(front_end, batch, lengths, activity=padded)
    for found, expected in zip(together, alone, strict=True):
        assert relative_error(found[0, : len(expected), :length], expected) < 1e-3
        assert not found[0, :, length:].any()
    assert together[0][1].isnan().any()


@pytest.mark.wide
def test_the_gradient_through_wpe_does_not_hang_on_the_last_bit():
    """Which is all that padding, or another CPU, may change."""
    waveform, activity, _ = recording()
    front_end = FrontEnd(RATE, FastDIVA(2), dereverberate=True)
    nudged = waveform.nextafter(noise(*waveform.shape, dtype=torch.float32))
    results = (output_and_gradient(front_end, x, activity=activity) for x in (nudged, waveform))
    assert max(map(relative_error, *results)) < 3e-4


@pytest.mark.parametrize("scale", [1e-17, 1e28])
def test_the_output_scales_with_the_input(scale):
    spec, activity, _ = meeting()
    expected = FastDIVA(3)(spec, activity=activity)
    assert relative_error(FastDIVA(3)(scale * spec, activity=activity) / scale, expected) < 1e-3


AWKWARD = {
    "silence": lambda x, a: (0 * x, a),
    "a silent stretch": lambda x, a: (x * (torch.arange(12000) > 7000), a),
    "copies": lambda x, a: (x[[0, 0, 0]], a),
    "one channel": lambda x, a: (x[:1], a),
    "many dead channels": lambda x, a: (torch.cat([x[:2], torch.zeros(14, 12000)]), a),
    "shorter than a window": lambda x, a: (x[:, :30], a[:, :30]),
    "nobody": lambda x, a: (x, a & False),
    "everybody": lambda x, a: (x, a | True),
    "one sample": lambda x, a: (x, rows([(0, 1), (11999, 12000)], 12000)),
}


@main_backend_first
@pytest.mark.parametrize("case", AWKWARD)
@pytest.mark.sampled(3)
def test_awkward_input_stays_finite_and_bounded(case, backend):
    waveform, activity = AWKWARD[case](*recording()[:2])
    front_end = FrontEnd(RATE, FastDIVA(2, backend=backend))
    output, gradient = output_and_gradient(front_end, waveform, activity=activity)
    assert gradient.isfinite().all()
    assert output.norm(dim=-1).max() <= 1.1 * waveform[0].norm()


def test_one_channel_passes_through_within_the_turns():
    spec, activity, _ = meeting(channels=1)
    assert max(errors(FastDIVA(3)(spec, activity=activity), spec[[0] * 3], activity)) < 1e-5


@pytest.mark.parametrize("fault", ["dead reference", "dropout"])
def test_faulty_channels_are_reported_and_do_little_harm(fault):
    waveform, activity, speech = recording(channels=4)
    if fault == "dropout":
        waveform[2, 3000:5000] = 0
    else:
        waveform = torch.cat([0 * waveform[:1], waveform])
    found = FrontEnd(RATE).extract(waveform, activity=activity, num_sources=3)
    health = found.beamformer.health
    assert health.faulty[2].any() if fault == "dropout" else health.reference == 1
    assert max(errors(found.voices, speech, activity)) < 0.3


@pytest.mark.parametrize("checkpoint", [False, pytest.param(True, marks=pytest.mark.wide)])
@pytest.mark.wide
def test_the_gradient_is_exact(checkpoint):
    spec, activity, _ = meeting([(0, 30), (20, 45)], bins=2, frames=45, dtype=torch.complex128)
    layer = FastDIVA(2, checkpoint=checkpoint)
    inputs = (spec.requires_grad_(),)
    assert torch.autograd.gradcheck(lambda x: layer(x, activity=activity), inputs, fast_mode=True)


@pytest.mark.wide
def test_the_plain_backend_agrees_and_never_waits_for_the_device():
    waveform, activity, _ = recording()
    fused, plain = (FrontEnd(RATE, FastDIVA(2, backend=name)) for name in ("fused", "plain"))
    with Recorder() as recorder:
        found = output_and_gradient(plain, waveform, activity=activity)
    assert not recorder.names & SYNCHRONISING
    expected = output_and_gradient(fused, waveform, activity=activity)
    assert max(map(relative_error, found, expected)) < 1e-3


@pytest.mark.wide
def test_meta_and_fake_cuda():
    def inputs(device):
        activity = torch.ones(2, 5, 3000, dtype=torch.bool, device=device)
        return torch.ones(2, 3, 3000, device=device), activity

    front_end, (waveform, activity) = FrontEnd(RATE, FastDIVA(4)), inputs("meta")
    assert output_and_gradient(front_end, waveform, activity=activity)[1].shape == waveform.shape
    with FakeTensorMode(), Recorder():
        waveform, activity = inputs("cuda")
        assert front_end(waveform, activity=activity).shape == (2, 4, 3000)


@pytest.mark.wide
def test_it_compiles_as_one_graph():
    waveform, activity, _ = recording()
    front_end = FrontEnd(RATE, FastDIVA(2), dereverberate=True)
    compiled = torch.compile(front_end, fullgraph=True, dynamic=True, backend="aot_eager")
    found, expected = (
        output_and_gradient(module, waveform, activity=activity) for module in (compiled, front_end)
    )
    assert max(map(relative_error, found, expected)) < 1e-3


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        (lambda a: a.float(), TypeError, "boolean, found torch.float32"),
        (lambda a: a.numpy(), TypeError, "torch.Tensor, found ndarray"),
        (lambda a: a[0], ValueError, r"\(talker, 12000\), found \(12000,\)"),
        (lambda a: a.T, ValueError, r"\(talker, 12000\), found \(12000, 3\)"),
        (lambda a: a[None], ValueError, r"found \(1, 3, 12000\)"),
        (lambda a: a[:1], ValueError, "each of the 2 sources, found 1"),
        (lambda a: a.to("meta"), ValueError, "on cpu like the signal, found meta"),
    ],
)
def test_a_wrong_activity_is_explained(change, error, message):
    waveform, activity, _ = recording()
    with pytest.raises(error, match=message):
        FrontEnd(RATE, FastDIVA(2))(waveform, activity=change(activity))


def test_options_that_do_not_go_with_activity_are_refused():
    spec, activity, _ = meeting()
    with pytest.raises(ValueError, match="either activity, or a mask"):
        FastDIVA()(spec, mask=torch.ones(1, 1, 300), activity=activity)
    with pytest.raises(ValueError, match="scaling with activity, found 'unit'"):
        FastDIVA(scaling="unit")(spec, activity=activity)
