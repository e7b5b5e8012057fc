"""`keep="all"` loses nobody, and is a layer like any other."""

import pickle

import numpy as np
import pytest
import torch

from tests.support.calls import assert_as_if_alone
from tests.support.devices import NONDETERMINISTIC, SYNCHRONISING, Recorder
from tests.support.interview import BOTH, FIRST, SECOND, interview, level
from tests.support.scenes import RATE, sdr, talker_in_noise
from tests.support.signals import mixture, noise, output_and_gradient, relative_error
from torchdiva import FastDIVA, FrontEnd, extract_long
from torchdiva.demo.room import record_still
from torchdiva.demo.scene import load_speech
from torchdiva.source_models import Neural

with_and_without_wpe = pytest.mark.parametrize("dereverberate", [False, True], ids=["wet", "dry"])


@with_and_without_wpe
def test_both_talkers_stay_where_one_is_otherwise_erased(dereverberate):
    x, first, second = interview()
    one, both = (FrontEnd(RATE, dereverberate=dereverberate, keep=k)(x)[0] for k in ("one", "all"))
    assert level(one[SECOND], second[0, SECOND]) < -10
    for talker, part in ((first, FIRST), (second, SECOND)):
        assert abs(level(both[part], talker[0, part])) < 2
    assert min(level(both[BOTH], talker[0, BOTH]) for talker in (first, second)) > -10


def test_a_remark_that_is_too_short_to_show_a_place_stays():
    (x, _, second), remark = interview(), slice(8 * RATE, 9 * RATE)
    said = torch.zeros_like(second)
    said[:, remark] = second[:, remark]
    found = FrontEnd(RATE, keep="all")(x - second + said)[0]
    assert abs(level(found[remark], said[0, remark])) < 2


def in_a_room(sound, place):
    """At six microphones and 16 kHz."""
    angles = np.radians(np.arange(0, 360, 60))
    ring = [2.8, 2.3, 1.2] + 0.05 * np.stack([np.cos(angles), np.sin(angles), 0 * angles], 1)
    heard = torch.from_numpy(record_still(sound, np.array(place), ring)).float()
    return heard / heard.std() + 0.02 * noise(*heard.shape, dtype=torch.float32)


def test_a_louder_sound_does_not_displace_the_talker():
    speech, part = load_speech()[:96000], slice(32000, 64000)
    roar = np.zeros_like(speech)
    roar[part] = np.random.default_rng(0).standard_normal(32000)
    talker = in_a_room(speech, [4, 2.3, 1.2])
    found = FrontEnd.pretrained(keep="all")(talker + in_a_room(roar, [2, 3.3, 1.2]))
    assert level(found[0, part], talker[0, part]) > -4


@pytest.mark.parametrize("start", [8000, 24000, 56000])
def test_a_clip_without_a_pause_keeps_its_talker(start):
    x = in_a_room(load_speech()[:96000], [4, 2.3, 1.2])[:, start : start + 19200]
    found = FrontEnd(16000, keep="all")(x)[0]
    assert level(found, x[0]) > -2
    assert sdr(x[0], found) > 15


@with_and_without_wpe
def test_a_lone_talker_in_noise_is_as_good_as_by_default(dereverberate):
    x, talker = talker_in_noise()
    one, both = (FrontEnd(RATE, dereverberate=dereverberate, keep=k)(x)[0] for k in ("one", "all"))
    assert sdr(talker, both) > sdr(talker, one) - 0.3


def test_windows_and_filters_keep_both_too():
    (x, first, second), front_end = interview(), FrontEnd(RATE, keep="all")
    assert relative_error(front_end.extract(x).voices, front_end(x)) < 1e-5
    joined = torch.cat([*extract_long(front_end, x, window=6)], -1)[0]
    for talker, part in ((first, FIRST), (second, SECOND)):
        assert abs(level(joined[part], talker[0, part])) < 2
    images = FrontEnd(RATE, FastDIVA(scaling="images"), keep="all")(x)
    assert relative_error(images[:, 0], front_end(x)) < 1e-3


@pytest.mark.wide
def test_padding_and_scale_change_nothing():
    front_end, x = FrontEnd(RATE, keep="all"), interview()[0][:, 2 * RATE : 10 * RATE]
    assert_as_if_alone(front_end, [x, x[:, :23456]], float("nan"))
    for gain in (1e-12, 3e20):
        assert relative_error(front_end(gain * x) / gain, front_end(x)) < 1e-3


AWKWARD = {
    "silence": lambda x: 0 * x,
    "one channel": lambda x: x[:1],
    "copies": lambda x: x[[0, 0, 0]],
    "a dead channel": lambda x: x * torch.tensor([[0], [1], [1], [1]]),
    "less than a window": lambda x: x[:, :50],
    "a silent half": lambda x: x * (torch.arange(x.shape[1]) < 2 * RATE),
}


@with_and_without_wpe
@pytest.mark.parametrize("case", AWKWARD)
@pytest.mark.wide
def test_awkward_input_stays_finite_and_bounded(case, dereverberate):
    x = AWKWARD[case](interview()[0][:, 4 * RATE : 8 * RATE])
    output, gradient = output_and_gradient(
        FrontEnd(RATE, dereverberate=dereverberate, keep="all"), x
    )
    assert gradient.isfinite().all()
    assert output.norm() <= 1.5 * x.norm(dim=-1).max()


@pytest.mark.wide
def test_the_gradient_is_exact():
    front_end, x = FrontEnd(RATE, FastDIVA(num_iterations=2), keep="all"), interview()[0].double()
    direction = 1e-9 * noise(*x.shape, dtype=x.dtype)
    output, gradient = output_and_gradient(front_end, x)
    change = ((front_end(x + direction) - front_end(x - direction)) * output).sum() / 2
    assert change.item() == pytest.approx((gradient * direction).sum().item(), rel=1e-4)


@pytest.mark.wide
def test_nothing_waits_for_the_device():
    front_end = FrontEnd(RATE, FastDIVA(backend="plain", ref_channel="auto"), keep="all")
    with Recorder() as recorder:
        output_and_gradient(front_end, interview()[0][:, : 2 * RATE])
    assert not recorder.names & (SYNCHRONISING | NONDETERMINISTIC)


@pytest.mark.wide
def test_it_compiles():
    front_end = FrontEnd(RATE, FastDIVA(ref_channel="auto"), dereverberate=True, keep="all")
    compiled, x = torch.compile(front_end, fullgraph=True, backend="aot_eager"), interview()[0]
    assert relative_error(compiled(x), front_end(x)) < 1e-4


def test_it_is_saved_with_a_model(tmp_path):
    layer = FastDIVA(source_model=Neural(bands=4, width=2), ref_channel="auto")
    FrontEnd(RATE, layer, keep="all").save(path := tmp_path / "model.pt")
    loaded = FrontEnd.load(path)
    assert (loaded.keep, loaded.layer.ref_channel) == ("all", "auto")
    assert torch.load(path)["torchdiva"]["format_version"] == 4
    assert FrontEnd.load(path, keep="one").keep == "one"
    assert pickle.loads(pickle.dumps(FrontEnd.pretrained(keep="all"))).keep == "all"


def test_what_contradicts_it_is_refused():
    with pytest.raises(ValueError, match="keep to be one of 'one', 'all', found 'both'"):
        FrontEnd(RATE, keep="both")
    with pytest.raises(ValueError, match="num_sources=2"):
        FrontEnd(RATE, FastDIVA(2), keep="all")
    with pytest.raises(ValueError, match="no mask"):
        FastDIVA()(mixture(), mask=torch.ones(1, 1, 120), keep="all")
