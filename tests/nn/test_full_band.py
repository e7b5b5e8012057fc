"""`full_band=True`: the bins above a model's own rate."""

import pickle
from functools import cache

import pytest
import soundfile
import torch
from torch import nn
from torch.autograd import gradcheck

from tests.support import places
from tests.support.signals import mixture, noise, relative_error
from tests.support.spoken import at_array
from torchdiva import FastDIVA, FrontEnd, extract_long
from torchdiva.cli import main
from torchdiva.corpus import Settings

RATE, SAMPLES = 32000, 2 * places.SAMPLES
both_models = pytest.mark.parametrize("dry", [False, True])


def voice(number):
    """The top band is a mirror image of the voice above 2 kHz."""
    mirrored = nn.functional.pad(places.voice(number)[:, None], (0, 1)).flatten()
    return torch.fft.irfft(torch.fft.rfft(mirrored)[: SAMPLES * 14000 // RATE], SAMPLES)


@cache
def scene(rival=0.5):
    return at_array(voice(0), 4) + rival * at_array(voice(1), -2, seed=1)


def front_end(dry=False, **options):
    options = {"sample_rate": RATE, "full_band": True} | options
    return FrontEnd.pretrained(dereverberate=dry, **options).requires_grad_(False)


def band(signal, start=8200, stop=RATE):
    hertz = torch.fft.rfftfreq(signal.shape[-1], 1 / RATE)
    return torch.fft.rfft(signal)[..., (start <= hertz) & (hertz < stop)]


def decibels(signal, reference):
    return float(20 * (signal.norm() / reference.norm()).log10())


def assert_has_top_of(output, target, least=6):
    """In balance with the band below, and with so many decibels less of anything else."""
    below = decibels(band(output, 0, 7800), band(target, 0, 7800))
    assert abs(decibels(band(output), band(target)) - below) < 2
    assert decibels(band(target), band(output) * 10 ** (-below / 20) - band(target)) > least


@both_models
def test_the_top_band_is_cleaned_and_all_below_stays(dry):
    x = at_array(voice(0), 4) + at_array(noise(SAMPLES, dtype=torch.float32) / 50, -2, seed=1)
    whole, dull = (front_end(dry, full_band=on)(x)[0] for on in (True, False))
    assert_has_top_of(whole, voice(0), decibels(band(voice(0)), band(x[0] - voice(0))) + 8)
    assert decibels(band(dull), band(whole)) < -40
    assert relative_error(band(whole, 0, 7800), band(dull, 0, 7800)) < 1e-3


@pytest.mark.parametrize("way", ["pilot", "enrollment"])
def test_it_follows_whoever_is_chosen_below(way):
    pilot = places.aimed_pilot() if way == "pilot" else None
    clip = at_array(voice(2)[:RATE], 4, seed=2) if way == "enrollment" else None
    x = scene(1.4)
    at_microphone = decibels(band(voice(0)), band(x[0] - voice(0)))
    assert decibels(band(voice(0)), band(front_end()(x)[0] - voice(0))) < at_microphone + 1
    assert_has_top_of(front_end(pilot=pilot)(x, enrollment=clip)[0], voice(0), at_microphone + 6)


@both_models
@pytest.mark.parametrize("refine", [False, True])
def test_a_clean_voice_keeps_its_top_band(dry, refine):
    assert_has_top_of(front_end(dry, refine=refine)(scene(0))[0], voice(0))


@cache
def conversation():
    """The mixture, each talker's voice, and their turns, which overlap."""
    gap = SAMPLES * 3 // 4
    voices = torch.stack([nn.functional.pad(voice(n), (n * gap, gap - n * gap)) for n in (0, 1)])
    time = torch.arange(voices.shape[-1])
    turns = torch.stack([time < SAMPLES, time >= gap])
    return at_array(voices[0], 4) + at_array(voices[1], -2, seed=1), voices, turns


@both_models
@pytest.mark.parametrize("scaling", ["reference", "images"])
def test_each_talker_has_their_top_band_and_only_in_their_turns(dry, scaling):
    x, voices, turns = conversation()
    outputs = front_end(dry, num_sources=2, scaling=scaling, ref_channel="auto")(x, activity=turns)
    for output, target, delay in zip(outputs, voices, (4, -2), strict=True):
        image = (output[2], target.roll(2 * delay)) if scaling == "images" else (output, target)
        assert_has_top_of(*image)
    assert not outputs[0, ..., -RATE // 2 :].any()


def test_keeping_everyone_keeps_both_top_bands():
    x, voices, _ = conversation()
    (output,) = front_end(True, keep="all")(x)
    for alone in (slice(SAMPLES * 3 // 4), slice(SAMPLES, None)):
        assert_has_top_of(output[alone], voices.sum(0)[alone])


def test_a_long_recording_has_it_in_every_window():
    output = torch.cat([*extract_long(front_end(), scene().repeat(1, 2), window=3)], -1)
    for half in output[0].chunk(2):
        assert_has_top_of(half, voice(0))


@both_models
def test_an_item_is_as_if_alone_at_any_level(dry):
    short = scene()[:, :40000]
    padded = nn.functional.pad(1e-9 * short, (0, SAMPLES - 40000), value=torch.nan)
    found = front_end(dry)(torch.stack([scene(), padded]), torch.tensor([SAMPLES, 40000]))[1]
    assert relative_error(band(1e9 * found[:, :40000]), band(front_end(dry)(short))) < 1e-2
    assert not found[:, 40000:].any()


def test_a_reference_that_fails_is_mended_in_the_top_band_too():
    x = scene(0).clone()
    x[0, 30000:42000] = 0
    assert_has_top_of(front_end()(x)[0, 30000:42000], voice(0)[30000:42000], 3)


AWKWARD = {
    "silence": lambda x: 0 * x,
    "dead channel": lambda x: x * torch.tensor([[0], [1], [1]]),
    "copies": lambda x: x[:1].repeat(3, 1),
    "mono": lambda x: x[:1],
    "one frame": lambda x: x[:, :100],
    "faint": lambda x: 1e-12 * x,
}


@both_models
@pytest.mark.parametrize("kind", AWKWARD)
def test_awkward_input_gives_finite_outputs_and_gradients(kind, dry):
    x = AWKWARD[kind](scene()[:, :16000]).clone().requires_grad_()
    output = front_end(dry, num_iterations=2)(x)
    output.square().sum().backward()
    assert output.shape == (*x.shape[:-2], 1, x.shape[-1])
    assert all(y.isfinite().all() for y in (output, x.grad))


@pytest.mark.parametrize("dry", [False, True])
@pytest.mark.parametrize(
    "layer",
    [FastDIVA(2, num_iterations=2), FastDIVA(scaling="unit"), FastDIVA.published(num_iterations=2)],
)
def test_the_gradient_is_exact(layer, dry):
    module = FrontEnd(2000, layer, dereverberate=dry, layer_rate=1000, full_band=True)
    x = mixture(2, 1, 2400, torch.float64)[:, 0].contiguous().requires_grad_()
    assert gradcheck(lambda x: module(x, torch.tensor(2200)), [x], fast_mode=True)


def test_a_batch_may_be_empty():
    assert front_end(True)(torch.zeros(0, 3, 9000)).shape == (0, 1, 9000)


def test_it_changes_nothing_at_or_below_the_models_rate():
    for rate in (8000, 16000):
        on, off = (front_end(sample_rate=rate, full_band=on) for on in (True, False))
        assert torch.equal(on(places.scene()), off(places.scene()))


def test_it_is_stored(tmp_path):
    front_end().save(path := tmp_path / "model.pt")
    assert torch.load(path)["torchdiva"]["format_version"] == 5
    assert FrontEnd.load(path).full_band
    assert pickle.loads(pickle.dumps(front_end())).full_band
    assert not FrontEnd.load(path, full_band=False).full_band
    assert Settings(model=path).rate == RATE


def test_the_command_keeps_it_at_a_higher_rate(tmp_path, capsys):
    source, output = tmp_path / "in.wav", tmp_path / "out.wav"
    soundfile.write(source, scene().T, RATE, "FLOAT")
    command = ["extract", str(source), f"-o={output}", "--model=pretrained", "--dereverberate"]
    assert main([*command, f"--rate={RATE}"]) == 0
    samples, rate = soundfile.read(output, dtype="float32")
    assert rate == RATE
    assert_has_top_of(torch.from_numpy(samples), voice(0))
    assert main([*command, "--rate=8000"]) == 2
    assert "16000 or more" in capsys.readouterr().err
