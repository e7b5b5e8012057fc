import os
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from scipy.signal import resample_poly
from torch.nn.functional import pad

from torchdiva import diarize
from torchdiva.demo.room import record_still
from torchdiva.demo.scene import make_conversation, make_scene
from torchdiva.diarization import TooFewChannelsError, find_turns
from torchdiva.diarization.parameters import LISTENING

RATE = 16000
conversation = cache(make_conversation)


def noise(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0))


def error(found, truth=None):
    """The rows have to be in the same order."""
    truth = conversation().activity if truth is None else truth
    assert found.shape == truth.shape
    return float((found != truth).sum() / truth.sum())


def from_a_corner(sound):
    angles = np.radians(np.arange(0, 360, 60))
    microphones = [2.8, 2.3, 1.2] + 0.07 * np.stack([np.cos(angles), np.sin(angles), 0 * angles], 1)
    heard = record_still(sound.numpy(), np.array([4.5, 0.8, 0.8]), microphones)
    return torch.from_numpy(heard / abs(heard).max()).float()


def test_the_talkers_are_found_in_order_with_their_overlap():
    found = diarize(conversation().mixture, RATE)
    assert found.dtype == torch.bool
    assert error(found) < 0.12
    assert (found[1] & found[2]).sum() > 0.5 * RATE


def test_a_walker_among_loud_machines_is_one_talker():
    found = diarize(make_scene().mixture, RATE)
    assert len(found) == 1
    assert found.float().mean() > 0.9


def test_a_real_walker_is_one_talker():
    path = Path(os.environ.get("TORCHDIVA_DATA", "")) / "recordings/walking_talker_8ch.flac"
    if not path.exists():
        pytest.skip("needs TORCHDIVA_DATA")
    samples, rate = soundfile.read(path, dtype="float32")
    found = diarize(torch.from_numpy(samples.T), rate)
    assert len(found) == 1
    assert found[0, 6 * rate : 30 * rate].all()


@pytest.mark.parametrize("rate", [4000, 8000, 11025, 44100])
def test_any_sample_rate(rate):
    mixture = resample_poly(conversation().mixture.numpy(), rate, RATE, axis=1)
    truth = conversation().activity[:, torch.arange(mixture.shape[1]) * RATE // rate]
    assert error(diarize(torch.from_numpy(mixture), rate), truth) < 0.12


def replaced(mixture, index, value):
    mixture = mixture.clone()
    mixture[index] = value
    return mixture


def hum(mixture):
    time = torch.arange(mixture.shape[1]) / RATE
    buzz = sum(torch.sin(2 * torch.pi * 100 * k * time) / k for k in range(1, 30))
    return 0.05 * from_a_corner(buzz * (time > 4))


def knocks(mixture):
    time = torch.arange(mixture.shape[1]) / RATE
    return 3 * from_a_corner(noise(len(time)) * torch.exp(-80 * (time % 0.3)) * (time < 1.5))


CHANGES = {
    "faint": lambda x: 1e-30 * x,
    "huge": lambda x: 1e200 * x.double(),
    "half precision": lambda x: x.half(),
    "with gradients": lambda x: x.clone().requires_grad_(),
    "gains and an offset": lambda x: x * torch.logspace(-3, 0, 6)[:, None] + 0.1,
    "a dead channel": lambda x: replaced(x, 0, 0),
    "a hissing channel": lambda x: replaced(x, 0, noise(x.shape[1])),
    "a channel that dies": lambda x: replaced(x, (0, slice(6 * RATE, None)), 0),
    "a reversed channel": lambda x: replaced(x, 2, -x[2]),
    "a copied channel": lambda x: replaced(x, 1, x[0]),
    "not finite": lambda x: replaced(x, (slice(2), 40000), torch.tensor([torch.nan, torch.inf])),
    "a click": lambda x: replaced(x, (slice(None), 9000), 1e6),
    "a click in one channel": lambda x: replaced(x, (1, 9000), 1e6),
    "clipping": lambda x: (20 * x).clamp(-1, 1),
    "digital silence": lambda x: replaced(x, (slice(None), slice(RATE // 2)), 0),
    "many channels": lambda x: x.repeat(3, 1) + 1e-3 * noise(18, x.shape[1]),
    "three channels": lambda x: x[::2],
    "hum": lambda x: x + hum(x),
    "knocks": lambda x: x + knocks(x),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.sampled(6)
def test_the_turns_survive(change):
    assert error(diarize(CHANGES[change](conversation().mixture), RATE)) < 0.15


@pytest.mark.parametrize("sound", [torch.zeros_like, torch.ones_like, lambda x: x, hum, knocks])
def test_silence_and_noises_have_no_talkers(sound):
    hiss = 1e-3 * noise(6, 8 * RATE)
    mixture = sound(hiss) + (hiss if sound in (hum, knocks) else 0)
    assert diarize(mixture, RATE).shape == (0, 8 * RATE)


@pytest.mark.parametrize("rate", [1000, 16000])
@pytest.mark.parametrize("samples", [0, 1, 300, 4000, 9000])
def test_a_short_recording_has_a_column_for_each_sample(samples, rate):
    assert diarize(conversation().mixture[:, RATE : RATE + samples], rate).shape[1] == samples


def test_a_turn_lasts_to_the_end_of_a_recording_that_cuts_it_off():
    assert diarize(conversation().mixture[:, : int(2.6 * RATE)], RATE)[0, -1]


@pytest.mark.parametrize("count", [1, 2, 3, 5])
def test_a_count_gives_so_many_rows_and_loses_no_speech(count):
    found = diarize(conversation().mixture, RATE, num_talkers=count)
    assert len(found) == count
    assert found[: min(count, 3)].any(1).all()
    assert found.any(0)[conversation().activity.any(0)].float().mean() > 0.9


def test_the_settings_of_torch_change_nothing():
    mixture = conversation().mixture
    expected = diarize(mixture, RATE)
    torch.set_default_dtype(torch.float64)
    try:
        with torch.device("meta"), torch.autocast("cpu"):
            found = diarize(mixture, RATE)
    finally:
        torch.set_default_dtype(torch.float32)
    assert torch.equal(found, expected)


@pytest.mark.skipif(not torch.accelerator.is_available(), reason="needs a GPU")
def test_a_gpu_finds_the_same_turns():
    mixture = conversation().mixture.to(torch.accelerator.current_accelerator())
    found = diarize(mixture, RATE)
    assert found.device == mixture.device
    assert error(found.cpu()) < 0.12


def test_talkers_keep_their_numbers_in_a_recording_that_is_read_in_windows(monkeypatch):
    monkeypatch.setitem(vars(LISTENING), "window_seconds", 9.6)
    mixture, truth = conversation().mixture.repeat(1, 3), conversation().activity.repeat(1, 3)

    def read(start, stop):
        assert 0 <= start < stop <= min(start + 10 * RATE, mixture.shape[1])
        return mixture[:, start:stop]

    turns, found = find_turns(read, mixture.shape[1], RATE), torch.zeros_like(truth)
    for turn in turns:
        found[turn.talker, turn.start : turn.stop] = True
    assert error(found, truth) < 0.15
    assert turns == sorted(turns, key=lambda turn: turn.start)


def test_windows_of_digital_silence_are_passed_over(monkeypatch):
    monkeypatch.setitem(vars(LISTENING), "window_seconds", 14.4)
    talk = conversation()
    mixture, truth = (pad(x, (30 * RATE, 30 * RATE)) for x in (talk.mixture, talk.activity))
    assert error(diarize(mixture, RATE), truth) < 0.15


@pytest.mark.parametrize("gains", [[1], [1, 0, 0], [1, 1], [1, -0.5]])
def test_one_live_channel_is_refused(gains):
    with pytest.raises(TooFewChannelsError, match="two channels or more"):
        diarize(torch.tensor(gains)[:, None] * noise(RATE), RATE)


def test_a_channel_that_only_hisses_is_no_second_microphone():
    voice = conversation().mixture[0]
    with pytest.raises(TooFewChannelsError, match="hiss"):
        diarize(torch.stack([voice, noise(len(voice))]), RATE)


def test_nobody_speaks_while_the_recording_is_muted():
    muted = replaced(conversation().mixture, (slice(None), slice(2 * RATE, 5 * RATE)), 0)
    assert not diarize(muted, RATE)[:, int(2.3 * RATE) : int(4.7 * RATE)].any()


@pytest.mark.parametrize(
    ("arguments", "kind", "message"),
    [
        ((torch.zeros(1, 10), RATE), ValueError, "two channels or more"),
        ((torch.zeros(100), RATE), ValueError, r"channel, time"),
        ((torch.zeros(2, 2, 100), RATE), ValueError, "one by one"),
        ((torch.zeros(100, 2), RATE), ValueError, "channels come last"),
        ((torch.zeros(2, 100).cfloat(), RATE), TypeError, "real"),
        ((np.zeros((2, 100)), RATE), TypeError, "Tensor"),
        ((torch.zeros(2, 100), 16), ValueError, "sample_rate"),
        ((torch.zeros(2, 100), RATE, 0), ValueError, "num_talkers"),
        ((torch.zeros(2, 100), RATE, 2.5), TypeError, "num_talkers"),
    ],
)
def test_wrong_calls_name_the_cause(arguments, kind, message):
    with pytest.raises(kind, match=message):
        diarize(*arguments)
