"""Gusts are turned down, and nothing else is touched."""

import math
from functools import cache

import pytest
import torch
from scipy.signal import butter, sosfilt
from torch.nn.functional import interpolate, pad

from tests.support.devices import SYNCHRONISING, Recorder
from tests.support.scenes import sdr
from tests.support.signals import gradients, noise, relative_error
from torchdiva import FastDIVA, FrontEnd, StreamingFrontEnd
from torchdiva.demo.scene import make_scene
from torchdiva.functional.preprocessing.wind import suppress_wind
from torchdiva.nn.stft import STFT

RATE, SAMPLES = 16000, 80000
TRANSFORM = STFT(512)
TIME = torch.arange(SAMPLES) / RATE
scene = cache(make_scene)


def suppress(spec, frames=None):
    return suppress_wind(spec, frames, RATE / TRANSFORM.hop_length)


def hiss(*shape, seed=0):
    return noise(*shape, dtype=torch.float32, seed=seed)


def filtered(x, *design):
    return torch.from_numpy(sosfilt(butter(*design, fs=RATE, output="sos"), x)).float()


@cache
def calm():
    """A talker in noise at four microphones, at unit level."""
    x = scene().mixture[:4, :SAMPLES]
    return x / x.std()


@cache
def windy():
    swell = interpolate(hiss(1, 4, 20, seed=1), SAMPLES, mode="linear")[0].square()
    gusts = swell * filtered(hiss(4, SAMPLES, seed=2), 2, 200)
    return calm() + 3 * gusts / gusts.std()


def replaced(x, index, value):
    x = x.clone()
    x[index] = value
    return x


def lapels(x):
    turns = torch.stack([x[0] * (TIME < 2.5), x[0] * (TIME >= 2.5)])
    return turns + 0.1 * turns.flip(0).roll(200, 1) + 0.01 * hiss(2, SAMPLES)


def thump(x):
    return x[1] + 50 * (-20 * (TIME - 2).abs()).exp() * torch.sin(2 * math.pi * 70 * TIME)


WITHOUT_WIND = {
    "intact": lambda x: x,
    "one microphone": lambda _: windy()[:1],
    "silence": torch.zeros_like,
    "unequal gains": lambda x: x * torch.tensor([[1], [-10], [0.05], [1]]),
    "far apart": lambda x: torch.stack([one.roll(300 * i) for i, one in enumerate(x)]),
    "lapels": lapels,
    "dead": lambda x: replaced(x, 1, 0),
    "dropout": lambda x: replaced(x[:2], (1, slice(50000)), 0),
    "hiss": lambda x: replaced(x[:2], (1, slice(50000)), 0.3 * hiss(50000)),
    "hum": lambda x: replaced(x, 1, x[1] + 5 * torch.sin(2 * math.pi * 60 * TIME)),
    "high-pass": lambda x: replaced(x, 1, filtered(x[1], 2, 200, "high")),
    "thump": lambda x: replaced(x, 1, thump(x)),
    "steady rumble": lambda x: x + 30 * filtered(hiss(4, SAMPLES), 4, 80),
}


@pytest.mark.parametrize("case", WITHOUT_WIND)
def test_a_recording_without_wind_is_unchanged(case):
    spec = TRANSFORM(WITHOUT_WIND[case](calm()))
    assert torch.equal(suppress(spec), spec)


@pytest.mark.parametrize(
    "damage",
    [
        lambda x: x,
        lambda x: x * torch.tensor([[1], [10], [0.05], [1]]),
        lambda x: replaced(x, (2, slice(20000, 50000)), 0),
    ],
    ids=["intact", "unequal gains", "dropout"],
)
def test_gusts_are_turned_down(damage):
    wanted, spec = TRANSFORM(damage(calm())), TRANSFORM(damage(windy()))
    assert relative_error(suppress(spec)[0], wanted[0]) < 0.4 * relative_error(spec[0], wanted[0])


def test_a_calm_stretch_of_a_windy_recording_is_unchanged():
    spec = TRANSFORM(torch.cat([windy(), calm()], 1))
    assert not torch.equal(suppress(spec), spec)
    assert torch.equal(suppress(spec)[..., -60:], spec[..., -60:])


@pytest.mark.parametrize("scale", [1e-18, 1e25])
def test_scale_and_zero_channels_change_nothing(scale):
    spec = TRANSFORM(windy())
    found = suppress(scale * pad(spec, (0, 0, 0, 0, 0, 2)))
    assert relative_error(found[:4] * (1 / scale), suppress(spec)) < 1e-5


def test_each_item_of_a_padded_batch_is_as_if_alone():
    items = [TRANSFORM(x) for x in (windy(), windy()[:, :50000], calm()[:, :60000], 0 * calm())]
    frames = torch.tensor([item.shape[-1] for item in items])
    batch = torch.stack([pad(x, (0, frames[0] - x.shape[-1]), value=math.nan) for x in items])
    found = suppress(batch.requires_grad_(), frames)
    (gradient,) = gradients(found, [batch], torch.ones_like(found))
    assert gradient.isfinite().all()
    assert relative_error(found[1, ..., : frames[1]], suppress(items[1])) < 1e-5
    assert torch.equal(found[2, ..., : frames[2]], items[2])
    assert not found[3].any()


def test_the_gradient_is_that_of_finite_differences():
    spec = TRANSFORM(windy().double()).requires_grad_()
    step, probe = (noise(*spec.shape, dtype=spec.dtype, seed=seed) for seed in (1, 2))
    (gradient,) = gradients(suppress(spec), [spec], probe)
    change = (suppress(spec + 1e-7 * step) - suppress(spec - 1e-7 * step)) / 2e-7
    expected = (change * probe.conj()).real.sum().item()
    assert (gradient * step.conj()).real.sum().item() == pytest.approx(expected, rel=1e-4)


def test_nothing_waits_for_a_device():
    spec = TRANSFORM(windy())[None].to("meta")
    with Recorder() as recorder:
        found = suppress(spec, torch.full((1,), 100, device="meta"))
    assert found.shape == spec.shape
    assert not SYNCHRONISING & set(recorder.names)


@pytest.mark.wide
def test_the_front_end_keeps_the_talker_in_wind():
    talker = scene().talker[:SAMPLES]
    assert sdr(talker, FrontEnd(RATE)(windy())[0]) > sdr(talker, windy()[0]) + 10


def test_a_stream_turns_gusts_down_however_it_is_cut(monkeypatch):
    def streamed(size):
        stream = StreamingFrontEnd(RATE, FastDIVA(num_iterations=0, refine=False), latency=0.5)
        return torch.cat([*map(stream, windy().split(size, -1)), stream.flush()], -1)

    found = streamed(SAMPLES)
    assert relative_error(streamed(3001), found) < 1e-4
    monkeypatch.setattr("torchdiva.nn.stages.suppress_wind", lambda spec, *_: spec)
    assert (found - calm()[0]).square().sum() < (streamed(SAMPLES) - calm()[0]).square().sum() / 2
