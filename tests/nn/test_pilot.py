"""Choosing the talker by a trained pilot or by an enrolment clip."""

import pickle

import pytest
import torch
from torch import nn
from torch.autograd import gradcheck
from torch.func import functional_call

from tests.support.places import SAMPLES, enrollment, random_pilot, scene, score, voice
from tests.support.signals import mixture, relative_error
from tests.support.spoken import RATE
from torchdiva import FastDIVA, FrontEnd, Pilot, extract_long
from torchdiva.source_models import Neural


@pytest.mark.parametrize("make", [lambda: FrontEnd(RATE), FrontEnd.pretrained])
@torch.no_grad()
def test_an_enrollment_picks_the_quieter_talker(make):
    assert score(make()(scene())) < 0
    assert score(make()(scene(), enrollment=enrollment())) > 5


@torch.no_grad()
def test_a_long_recording_follows_the_enrollment_in_every_window():
    long = torch.cat([scene(), scene(3, 1)], -1)
    pieces = extract_long(FrontEnd(RATE), long, window=3, enrollment=enrollment().numpy())
    first, second = torch.cat([*pieces], -1).chunk(2, -1)
    assert min(score(first), score(second, 3)) > 5


def test_a_pilot_learns_the_place_and_not_the_voice():
    front_end = FrontEnd(RATE, FastDIVA(num_iterations=2), pilot=Pilot(3))
    optimizer = torch.optim.Adam(front_end.parameters(), 0.05)
    for _ in range(8):
        optimizer.zero_grad()
        (front_end(scene())[0] - voice(0)).square().sum().backward()
        optimizer.step()
    with torch.no_grad():
        assert score(FrontEnd.pretrained(pilot=front_end.pilot)(scene(1, 0)), 1) > 5


@pytest.mark.sampled(2)
@pytest.mark.parametrize("iterations", [2, 5])
@pytest.mark.parametrize("dry", [False, True])
@pytest.mark.parametrize("make", [FastDIVA, FastDIVA.published])
def test_the_gradient_reaches_the_weights_through_the_iterations(make, dry, iterations):
    pilot = random_pilot(2, num_knots=3).double()
    front_end = FrontEnd(1000, make(num_iterations=iterations), dereverberate=dry, pilot=pilot)
    waveform = mixture(2, 1, 1200, torch.float64)[:, 0].contiguous()

    def run(x, weights):
        return functional_call(front_end, {"pilot.weights": weights}, (x, torch.tensor(1100)))

    inputs = [x.detach().requires_grad_() for x in (waveform, pilot.weights)]
    assert gradcheck(run, inputs, fast_mode=True)
    assert torch.autograd.grad(run(*inputs).square().sum(), inputs[1])[0].norm() > 1e-3


@pytest.mark.parametrize("is_enrolled", [False, True])
@torch.no_grad()
def test_an_item_is_as_if_alone_at_any_level(is_enrolled):
    front_end = FrontEnd(RATE, dereverberate=True, pilot=random_pilot())
    short = scene(3, 2)[:, :20000]
    padded = torch.stack([scene(), nn.functional.pad(1e-9 * short, (0, 16000), value=torch.nan)])
    clips = torch.stack([enrollment().flip(0), enrollment()]) if is_enrolled else None
    found = front_end(padded, torch.tensor([SAMPLES, 20000]), enrollment=clips)[1]
    alone = front_end(short, enrollment=enrollment() if is_enrolled else None)
    assert relative_error(1e9 * found[:, :20000], alone) < 1e-2
    assert not found[:, 20000:].any()


@pytest.mark.parametrize("channels", [slice(None), slice(1), slice(1, 2)])
def test_silence_and_dead_channels_give_finite_outputs_and_gradients(channels):
    front_end, x = FrontEnd(RATE, pilot=random_pilot()), scene()[:, :9000].clone()
    x[channels] = 0
    output = front_end(x.requires_grad_())
    output.square().sum().backward()
    enrolled = front_end(x, enrollment=enrollment())
    assert all(y.isfinite().all() for y in (output, enrolled, x.grad, front_end.pilot.weights.grad))


@torch.no_grad()
def test_a_pilot_is_stored_with_its_front_end(tmp_path):
    model = Neural(bands=4, width=2, depth=1)
    front_end = FrontEnd(RATE, FastDIVA(source_model=model), pilot=random_pilot(num_knots=5))
    front_end.save(tmp_path / "tuned.pt")
    assert torch.load(tmp_path / "tuned.pt")["torchdiva"]["format_version"] == 5
    for again in (FrontEnd.load(tmp_path / "tuned.pt"), pickle.loads(pickle.dumps(front_end))):
        assert torch.equal(again(scene()), front_end(scene()))
    assert FrontEnd.load(tmp_path / "tuned.pt", sample_rate=8000)(scene()).isfinite().all()


class Oracle(nn.Module):
    def forward(self, spec, lengths):
        wanted = FrontEnd(RATE).stft(voice(0)[None]).abs()
        return (wanted > (spec[:1].abs() - wanted)).float()


def test_a_users_own_network_can_be_the_pilot(tmp_path):
    front_end = FrontEnd.pretrained(pilot=Oracle())
    assert score(front_end(scene()).detach()) > 5
    with pytest.raises(ValueError, match="Save its state_dict"):
        front_end.save(tmp_path / "tuned.pt")


ACTIVITY = torch.ones(1, SAMPLES, dtype=torch.bool)
WRONG = {
    "4 channels of the array that the pilot was made for, found 3": lambda: FrontEnd(
        RATE, pilot=Pilot(4)
    )(scene()),
    r"same array, of shape .* = \(3, time\), found \(2,": lambda: FrontEnd(RATE)(
        scene(), enrollment=enrollment()[:2]
    ),
    "only silence": lambda: FrontEnd(RATE)(scene(), enrollment=0 * enrollment()),
    "NaN": lambda: FrontEnd(RATE)(scene(), enrollment=enrollment() / 0),
    "num_sources=2": lambda: FrontEnd(RATE, FastDIVA(2))(scene(), enrollment=enrollment()),
    "keep='all'": lambda: FrontEnd(RATE, keep="all")(scene(), enrollment=enrollment()),
    "keep='one' with a pilot": lambda: FrontEnd(RATE, keep="all", pilot=Pilot(3)),
    "either activity, or a pilot": lambda: FrontEnd(RATE, pilot=Pilot(3))(
        scene(), activity=ACTIVITY
    ),
    "found a mask": lambda: FrontEnd(RATE, pilot=Pilot(3))(scene(), mask=torch.ones(1, 1, 71)),
    "pilot of shape": lambda: FastDIVA()(mixture(), pilot=torch.ones(3, 5, 120)),
}


@pytest.mark.parametrize("message", WRONG)
def test_a_wrong_call_names_its_cause(message):
    with pytest.raises(ValueError, match=message):
        WRONG[message]()
