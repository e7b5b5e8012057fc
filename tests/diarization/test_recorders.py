"""Recorders as they really are: in one point, muted, or left running."""

from functools import cache

import numpy as np
import pytest
import torch
from torch.nn.functional import pad

from recipes.benchmarks.conversations import diarization_error
from torchdiva import diarize
from torchdiva.demo.room import record_still
from torchdiva.demo.scene import make_conversation
from torchdiva.diarization.parameters import LISTENING

RATE = 16000
CENTRE = np.array([2.8, 2.3, 1.2])
conversation = cache(make_conversation)


def noise(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0))


@cache
def sentences():
    """Two that nobody cuts into."""
    voice = conversation().mixture[0].double().numpy()
    return [voice[int(start * RATE) :][: int(2.3 * RATE)] for start in (0.85, 8.75)]


def heard(sound, degrees, offsets):
    """By microphones at these `offsets` from the centre."""
    place = CENTRE + 1.2 * np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees)), 0])
    return record_still(sound, place, CENTRE + np.array(offsets))


def ring(sound, degrees):
    angles = np.radians(np.arange(0, 360, 60))
    return heard(sound, degrees, 0.05 * np.stack([np.cos(angles), np.sin(angles), 0 * angles], 1))


def b_format(sound, degrees):
    """W, X and Y. A figure of eight is the integral of the difference between two close points."""
    around = heard(sound, degrees, 0.02 * np.array([[1, 0, 0], [0, 1, 0], [-1, 0, 0], [0, -1, 0]]))
    hertz = np.fft.rfftfreq(len(sound), 1 / RATE).clip(100)
    eights = np.fft.rfft(around[:2] - around[2:]) * 343 / (2j * np.pi * hertz * 0.04)
    return np.vstack([around.mean(0), np.fft.irfft(eights, len(sound))])


def xy(sound, degrees):
    return np.array([[1, 0.7, 0.7], [1, 0.7, -0.7]]) @ b_format(sound, degrees)


def in_turn(recorder, seats):
    """The mixture and the true activity, with a sentence from each of the `seats`."""
    parts = [recorder(sentences()[turn % 2], seat) for turn, seat in enumerate(seats)]
    mixture = torch.from_numpy(np.concatenate(parts, 1)).float()
    truth = torch.tensor([[seat == other for seat in seats] for other in dict.fromkeys(seats)])
    mixture, truth = (
        pad(x, (RATE, RATE)) for x in (mixture, truth.repeat_interleave(parts[0].shape[1], 1))
    )
    return mixture / mixture.std() + 0.02 * noise(*mixture.shape), truth


def assert_found(mixture, truth):
    found = diarize(mixture, RATE)
    assert len(found) == len(truth)
    assert diarization_error(truth, found) < 15


@pytest.mark.parametrize(
    ("recorder", "seats"), [(b_format, (0, 80, 190, 0)), (xy, (-50, 50, -50)), (xy, (30, 30))]
)
def test_microphones_in_one_point_tell_talkers_apart_by_level(recorder, seats):
    assert_found(*in_turn(recorder, seats))


def test_muted_channels_still_tell_front_from_back_once_they_are_on():
    """To the first two microphones, 75 and 345 degrees are mirror images."""
    mixture, truth = in_turn(ring, (130, 130, 75, 345, 130, 75))
    mixture[2:, : mixture.shape[1] // 3] = 0
    assert_found(mixture, truth)


def test_channels_that_are_muted_for_the_first_window_are_used_after_it(monkeypatch):
    monkeypatch.setitem(vars(LISTENING), "window_seconds", 5.5)
    mixture, truth = in_turn(ring, (130, 130, 75, 345, 130, 75))
    mixture[2:, : int(5.6 * RATE)] = 0
    assert_found(mixture, truth)
