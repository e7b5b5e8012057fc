"""WPE against its definition and against nara_wpe, its guarantees, and the front ends around it."""

import pickle

import numpy as np
import pytest
import torch
from torch.nn.functional import pad

from tests.support.calls import assert_as_if_alone, play
from tests.support.damage import DAMAGE
from tests.support.devices import SYNCHRONISING, Recorder
from tests.support.scenes import RATE, distant_talker
from tests.support.signals import (
    bursts,
    every_backend,
    main_backend_first,
    noise,
    output_and_gradient,
    relative_error,
)
from torchdiva import WPE, FastDIVA, FrontEnd, StreamingFrontEnd
from torchdiva.functional.dereverberation.parameters import REGULARIZATION

pytestmark = pytest.mark.wide

DOUBLE = torch.complex128


def reverberant(channels=3, bins=4, frames=300, dtype=torch.complex64, seed=0):
    """What the microphones hear of one source, and its early part."""
    source = bursts(1, bins, frames, dtype, seed)
    responses = noise(8, channels, bins, 1, dtype=dtype, seed=seed + 3)
    echoes = [0.7**n * h * pad(source, (n, 0))[..., :frames] for n, h in enumerate(responses)]
    hiss = 0.01 * noise(channels, bins, frames, dtype=dtype, seed=seed + 4)
    return sum(echoes) + hiss, sum(echoes[:2])


def si_sdr(wanted, found):
    """Unlike BSS Eval's, it does not forgive reverberation."""
    return -20 * np.log10(relative_error(found, wanted * (found @ wanted) / (wanted @ wanted)))


def slow_wpe(spec, taps, delay, iterations, floor, loading):
    output = []
    for x in spec.transpose(0, 1).numpy():
        lags = range(delay, delay + taps)
        z, y = np.vstack([np.pad(x, ((0, 0), (lag, 0)))[:, :-lag] for lag in lags]), x
        for _ in range(iterations):
            power = (abs(y) ** 2).sum(0)
            weighted = z / (power + floor * power.mean())
            past = weighted @ z.conj().T
            past += loading * np.diag(past.diagonal())
            y = x - np.linalg.solve(past, weighted @ x.conj().T).conj().T @ z
        output.append(y)
    return torch.from_numpy(np.stack(output, 1))


@every_backend
@pytest.mark.parametrize(("channels", "taps", "delay", "iterations"), [(1, 6, 1, 1), (3, 4, 3, 3)])
def test_equals_its_definition(backend, channels, taps, delay, iterations):
    spec, _ = reverberant(channels, dtype=DOUBLE)
    layer = WPE(taps=taps, delay=delay, num_iterations=iterations, backend=backend)
    constants = REGULARIZATION.floor, REGULARIZATION.loading
    assert relative_error(layer(spec), slow_wpe(spec, taps, delay, iterations, *constants)) < 1e-6


def test_equals_nara_wpe_but_for_its_floors(monkeypatch):
    nara = pytest.importorskip("nara_wpe.wpe")
    spec, early = reverberant(dtype=DOUBLE)
    theirs = nara.wpe_v8(spec.transpose(0, 1).numpy(), taps=5, delay=2, iterations=3)
    theirs, layer = torch.from_numpy(theirs).transpose(0, 1), WPE(taps=5, num_iterations=3)
    assert relative_error(layer(spec), early) < 1.1 * relative_error(theirs, early)
    monkeypatch.setitem(vars(REGULARIZATION), "floor", 0)
    monkeypatch.setitem(vars(REGULARIZATION), "loading", 0)
    assert relative_error(layer(spec), theirs) < 1e-4


@pytest.mark.parametrize(("channels", "left"), [(1, 0.8), (2, 0.4), (6, 0.5), (32, 0.6)])
def test_reverberation_falls_with_any_number_of_channels(channels, left):
    spec, early = reverberant(channels, frames=900)
    assert relative_error(WPE()(spec), early) < left * relative_error(spec, early)


@pytest.mark.parametrize("frames", [1, 3, 20, 59, 120])
def test_too_few_frames_do_not_cancel_the_speech(frames):
    spec = bursts(6, 8, frames)
    assert relative_error(WPE(taps=10)(spec), spec) < 0.45


@main_backend_first
@pytest.mark.parametrize("damage", DAMAGE)
def test_awkward_input(backend, damage):
    spec = DAMAGE[damage](reverberant(4, 33, 80)[0])
    output, gradient = output_and_gradient(WPE(backend=backend), spec)
    assert gradient.isfinite().all()
    assert output.norm() <= 2 * spec.norm()


@every_backend
def test_padding_scale_zero_channels_and_nan(backend):
    layer, (spec, _) = WPE(backend=backend), reverberant(bins=33, frames=250)
    assert_as_if_alone(layer, [spec, spec[..., :131], spec[..., :9]], float("nan"))
    expected = layer(spec)
    for gain in (32768, 1e-18, 1e25):
        assert relative_error(layer(gain * spec) * (1 / gain), expected) < 1e-3
    assert relative_error(layer(pad(spec, (0, 0, 0, 0, 0, 2)))[:3], expected) < 1e-3
    assert relative_error(layer(torch.stack([spec * torch.nan, spec]))[1], expected) < 1e-3


@every_backend
@pytest.mark.parametrize("dtype", [torch.float64, DOUBLE], ids=str)
def test_gradients(backend, dtype):
    layer, spec = WPE(taps=2, backend=backend), reverberant(2, 2, 30, dtype)[0].requires_grad_()
    assert torch.autograd.gradcheck(lambda x: layer(x, torch.tensor(27)), spec, fast_mode=True)


def test_wrong_calls():
    with pytest.raises(ValueError, match="delay to be at least 1"):
        WPE(delay=0)
    with pytest.raises(ValueError, match=r"channel, freq, frame"):
        WPE()(noise(3, 20))


def test_the_front_end_waits_for_no_device():
    front_end = FrontEnd(2000, FastDIVA(num_iterations=1, backend="plain"), dereverberate=True)
    waveform, lengths = noise(2, 3, 3000, dtype=torch.float32), torch.tensor([3000, 2000])
    with Recorder() as recorder:
        output_and_gradient(front_end, waveform, lengths)
    assert not recorder.names & SYNCHRONISING
    assert output_and_gradient(front_end, waveform.to("meta"), lengths)[0].shape == (2, 1, 3000)


def test_the_front_end_compiles():
    front_end, waveform = FrontEnd(2000, dereverberate=True), noise(3, 3000, dtype=torch.float32)
    compiled = torch.compile(front_end, fullgraph=True, backend="aot_eager")
    results = (output_and_gradient(run, waveform) for run in (compiled, front_end))
    for found, expected in zip(*results, strict=True):
        assert relative_error(found, expected) < 1e-3


def test_the_front_end_takes_padding_and_copies():
    front_end, (waveform, _) = FrontEnd(RATE, dereverberate=True), distant_talker()
    assert_as_if_alone(front_end, [waveform[:2, :9000], waveform[:2, :6001]], float("nan"))
    assert repr(pickle.loads(pickle.dumps(front_end))) == repr(front_end)


@pytest.mark.parametrize("samples", [0, 1, 500])
def test_silence_and_clips_shorter_than_a_window(samples):
    for waveform in (torch.zeros(3, samples), noise(3, samples, dtype=torch.float32)):
        output, gradient = output_and_gradient(FrontEnd(16000, dereverberate=True), waveform)
        assert output.norm() <= 2 * waveform.norm()
        assert gradient.isfinite().all()


@pytest.mark.parametrize(("channels", "gain"), [(1, 0.5), (4, 4)])
def test_the_front_end_comes_closer_to_the_dry_talker(channels, gain):
    waveform, dry = distant_talker()
    voice = FrontEnd(RATE, dereverberate=True)(waveform[:channels])[0]
    assert si_sdr(dry, voice) > si_sdr(dry, waveform[0]) + gain


def test_a_stream_gains_too_and_does_not_depend_on_chunks():
    waveform, dry = distant_talker()
    stream, late = StreamingFrontEnd(RATE, dereverberate=True), slice(2 * RATE, None)
    voice = play(stream, waveform)
    assert si_sdr(dry[late], voice[0, late]) > si_sdr(dry[late], waveform[0, late]) + 2
    assert torch.equal(play(stream, waveform[:, :RATE], [1, 700])[:, :2000], voice[:, :2000])


def test_a_stream_recovers_from_silence_and_nan():
    waveform = noise(2, 9000, dtype=torch.float32)
    waveform[:, :500], waveform[0, 700] = 0, torch.nan
    voice = play(StreamingFrontEnd(1000, window=1, latency=0.5, dereverberate=True), waveform)
    assert 0 < voice[:, 6000:].norm() < waveform[:, 6000:].norm()
