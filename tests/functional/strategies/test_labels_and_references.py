"""Labels are hints, and each talker is heard at a microphone that hears them."""

import pytest
import torch

from tests.support.interview import BOTH, FIRST, SECOND, interview, level
from tests.support.scenes import RATE, sdr, talker_in_noise
from tests.support.signals import noise, relative_error
from torchdiva import FastDIVA, FrontEnd

TURNS = (0, 7), (5, 12)


def activity(*turns):
    seconds = torch.arange(12 * RATE) / RATE
    return torch.stack([(seconds >= start) & (seconds < stop) for start, stop in turns])


def guided(x, *turns, **options):
    return FrontEnd(RATE, FastDIVA(2, **options)).extract(x, activity=activity(*turns))


def scores(voices):
    _, first, second = interview()
    parts = (first, 0, FIRST), (first, 0, BOTH), (second, 1, BOTH), (second, 1, SECOND)
    return torch.tensor([sdr(talker[0, part], voices[row, part]) for talker, row, part in parts])


def test_a_label_for_someone_who_is_not_there_takes_no_voice():
    x = interview()[0]
    haunted, told = guided(x, *TURNS, (1, 4), (8, 11)).voices, guided(x, *TURNS).voices
    assert (scores(haunted) > scores(told) - 1.5).all()


def test_two_who_overlap_are_still_kept_apart():
    x, first, second = interview()
    voices = guided(x, *TURNS).voices[:, BOTH]
    assert level(voices[0], second[0, BOTH]) < -15
    assert level(voices[1], first[0, BOTH]) < -15


def test_an_interjection_is_kept_apart_though_the_other_never_pauses():
    x, first, _ = interview()
    part = slice(3 * RATE, 7 * RATE)
    voices = FrontEnd(RATE, FastDIVA(2))(x[:, part], activity=activity(*TURNS)[:, part])
    assert level(voices[1, 2 * RATE :], first[0, BOTH]) < -15


@pytest.mark.parametrize("error", [-0.5, 0.5])
def test_boundaries_may_be_half_a_second_off(error):
    x = interview()[0]
    found = guided(x, (0, 7 + error), (5 - error, 12)).voices
    assert (scores(found)[1:3] > scores(x[[0, 0]])[1:3]).all()


def test_a_turn_that_fills_the_recording_is_still_cleaned():
    x, talker = talker_in_noise()
    found = FrontEnd(RATE)(x, activity=torch.ones_like(x[:1], dtype=torch.bool))[0]
    assert sdr(talker, found) > sdr(talker, x[0]) + 5


def lapels(crosstalk):
    _, first, second = interview()
    own = torch.stack([first[0], 2 * second[0]])
    across = torch.stack([2 * second[1], first[1]])
    return own + crosstalk * across + 1e-3 * own.std() * noise(*own.shape, dtype=own.dtype), own


@pytest.mark.parametrize(
    ("ref_channel", "crosstalk", "expected"),
    [("auto", 0.1, [0, 1]), (0, 0.1, [0, 0]), (0, 0, [0, 1]), (1, 0, [0, 1])],
)
def test_each_talker_gets_a_microphone_that_hears_them(ref_channel, crosstalk, expected):
    x, own = lapels(crosstalk)
    found = guided(x, *TURNS, ref_channel=ref_channel)
    assert found.beamformer.references.tolist() == expected
    if expected == [0, 1]:
        assert all(abs(level(*pair)) < 1 for pair in zip(found.voices, own, strict=True))


def test_auto_keeps_the_first_microphone_of_a_compact_array():
    x, _ = talker_in_noise()
    assert relative_error(FrontEnd(RATE, FastDIVA(ref_channel="auto"))(x), FrontEnd(RATE)(x)) < 1e-6
    assert guided(interview()[0], *TURNS, ref_channel="auto").beamformer.references.tolist() == [
        0,
        0,
    ]


def test_auto_takes_a_close_microphone_without_turns():
    x, talker = talker_in_noise()
    x = torch.cat([x[:3], talker[None] + 0.02 * x[3:4]])
    assert FrontEnd(RATE, FastDIVA(ref_channel="auto")).extract(x).beamformer.references == 3


def test_auto_does_not_dereverberate_lapel_microphones():
    def is_changed(x):
        front_end = FrontEnd(RATE, FastDIVA(ref_channel="auto"), dereverberate=True)
        return relative_error(front_end.extract(x).spec, front_end.stft(x)) > 0.03

    assert not is_changed(lapels(0.1)[0])
    assert is_changed(talker_in_noise()[0][:2] * torch.tensor([[1], [0.1]]))
