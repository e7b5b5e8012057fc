"""One glitch must not ruin a recording."""

import math

import pytest
import torch

from tests.support.calls import assert_as_if_alone, play
from tests.support.devices import SYNCHRONISING, Recorder
from tests.support.scenes import RATE, SAMPLES, sdr, talker_in_noise
from tests.support.signals import every_backend, noise, output_and_gradient, relative_error, uniform
from torchdiva import FastDIVA, FrontEnd, StreamingFrontEnd
from torchdiva.nn.long_form.extraction import extract_long

pytestmark = pytest.mark.wide

MOST_LOST = 1.5
TIME = torch.arange(SAMPLES) / RATE
ALL, AFTER = slice(None), slice(2 * RATE, None)
GAINS = 0.5 + uniform(6, 1) / 2


def hiss(*shape):
    return noise(*shape, dtype=torch.float32, seed=7)


def replaced(x, index, value):
    x = x.clone()
    x[index] = value
    return x


def ringing(x, hertz, seconds):
    since = (TIME - 1).clamp_min(0)
    return x + 10 * x.abs().max() * GAINS * (-since / seconds).exp() * tone(hertz, since)


def tone(hertz, time=TIME):
    return torch.sin(2 * math.pi * hertz * time)


def humming(x, hertz=60.02):
    return x + 5 * x.std() * GAINS * sum(tone(k * hertz, TIME + 0.1) / k for k in (1, 2, 3, 5))


def rumbling(x):
    spectrum = torch.fft.rfft(hiss(*x.shape))
    rumble = torch.fft.irfft(spectrum * (torch.fft.rfftfreq(SAMPLES, 1 / RATE) < 30))
    return x + 5 * x.std() * rumble / rumble.std()


# From the mixture to the damaged one, and the samples that the damage leaves alone.
GLITCHES = {
    "reference drops out": (lambda x: replaced(x, (0, slice(RATE, RATE + 3000)), 0), AFTER),
    "reference is stuck": (lambda x: replaced(x, (0, slice(RATE)), 0.3), AFTER),
    "another hisses": (lambda x: replaced(x, (3, slice(RATE + 2000)), hiss(RATE + 2000)), AFTER),
    "hiss comes first": (lambda x: torch.cat([x.std() * hiss(1, SAMPLES), x]), ALL),
    "idle channels first": (lambda x: torch.cat([(3 * hiss(2, SAMPLES)).round() / 32768, x]), ALL),
    "knock": (lambda x: ringing(x, 170, 0.02), AFTER),
    "click": (lambda x: replaced(x, (0, RATE), 20), AFTER),
    "offset": (lambda x: x + 10 * x.std() * (GAINS - 0.6), ALL),
    "drift": (lambda x: x + 8 * x.std() * GAINS * tone(0.2, TIME + 1), ALL),
    "hum": (humming, ALL),
    "rumble": (rumbling, ALL),
}
SYSTEMS = {
    "blind": FrontEnd(RATE),
    "dereverberating": FrontEnd(RATE, dereverberate=True),
    "windows": lambda x: torch.cat([*extract_long(FrontEnd(RATE), x, window=4)], -1),
    "stream": lambda x: play(StreamingFrontEnd(RATE, latency=0.4), x),
}


@pytest.fixture(
    scope="module",
    params=list(SYSTEMS),
)
def system(request):
    return SYSTEMS[request.param], SYSTEMS[request.param](talker_in_noise()[0])[0]


@pytest.mark.parametrize("glitch", GLITCHES)
def test_little_is_lost_outside_the_damage(system, glitch):
    (extract, intact), (damage, part), (x, talker) = system, GLITCHES[glitch], talker_in_noise()
    found = extract(damage(x))[0]
    if (extract, glitch) == (SYSTEMS["stream"], "hum"):  # Until then, it could be a vowel.
        part = slice(RATE // 2, None)
    assert sdr(talker[part], found[part]) > sdr(talker[part], intact[part]) - MOST_LOST


def test_an_intact_recording_is_judged_so():
    health = FrontEnd(RATE).extract(talker_in_noise()[0]).beamformer.health
    assert health.live.all()
    assert health.counted.all()
    assert (health.reference, health.gain) == (0, 1)
    assert not any(flags.any() for flags in (health.faulty, health.transient, health.copies))


def test_a_stand_in_takes_over_at_the_level_of_the_reference():
    x, _ = talker_in_noise()
    x = torch.cat([x[:1], 0.5 * x[1:]])
    found = FrontEnd(RATE).extract(replaced(x, (0, AFTER), 0))
    assert found.beamformer.health.reference == 1
    level = found.voices[:, AFTER].norm() / FrontEnd(RATE)(x)[:, AFTER].norm()
    assert abs(20 * level.log10()) < 1.5


def test_copies_of_one_channel_are_told():
    x = talker_in_noise()[0][:1] * torch.tensor([[1], [0.5], [-1]])
    assert FrontEnd(RATE).extract(x).beamformer.health.copies


def test_a_lone_short_word_is_not_lost_for_a_transient():
    x = 1e-3 * hiss(4, SAMPLES)
    x[:, RATE : RATE + 400] += GAINS[:4] * torch.hann_window(400) * tone(200)[:400]
    assert relative_error(FrontEnd(RATE)(x)[0], x[0]) < 0.2


@pytest.mark.parametrize("start", [1, 2, 4])
def test_half_a_second_stays_close_to_the_microphone(start):
    x, talker = (part[..., start * RATE :][..., : RATE // 2] for part in talker_in_noise())
    x = talker + 0.3 * (x - talker)
    assert relative_error(FrontEnd(RATE)(x)[0], talker) < 1.02 * relative_error(x[0], talker)


def all_at_once():
    x = ringing(humming(talker_in_noise()[0]), 300, 0.02)
    return replaced(x, (0, slice(2 * RATE, 2 * RATE + 2000)), 0)[:3, : 4 * RATE]


@every_backend
def test_mending_does_not_depend_on_padding_or_scale(backend):
    front_end, x = FrontEnd(RATE, FastDIVA(num_iterations=2, backend=backend)), all_at_once()
    assert_as_if_alone(front_end, [x, x[:, :12345], talker_in_noise()[0][:3, :9000]], float("nan"))
    for gain in (1e-12, 3e20):
        assert relative_error(front_end(gain * x) / gain, front_end(x)) < 1e-3


def test_mending_has_the_right_gradient():
    front_end, x = FrontEnd(RATE, FastDIVA(num_iterations=1)), all_at_once().double()
    direction = 1e-8 * noise(*x.shape, dtype=x.dtype) * (x != 0)
    output, gradient = output_and_gradient(front_end, x)
    change = ((front_end(x + direction) - front_end(x - direction)) * output).sum() / 2
    assert change.item() == pytest.approx((gradient * direction).sum().item(), rel=1e-4)


def test_mending_waits_for_no_device():
    front_end, x = FrontEnd(RATE, FastDIVA(num_iterations=1, backend="plain")), all_at_once()
    with Recorder() as recorder:
        output_and_gradient(front_end, x)
    assert not recorder.names & SYNCHRONISING
