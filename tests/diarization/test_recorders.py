"""Recorders as they really are: in one point, muted, or left running."""

from functools import cache, partial
from unittest.mock import patch

import numpy as np
import pytest
import torch
from scipy.optimize import linear_sum_assignment
from torch.nn.functional import pad

from torchdiva import diarize
from torchdiva.demo.room import record_still
from torchdiva.demo.scene import load_speech
from torchdiva.diarization import find_turns, pipeline
from torchdiva.diarization.parameters import LISTENING, RECOUNTING
from torchdiva.diarization.recounting import recount
from torchdiva.diarization.separation import Excerpt
from torchdiva.diarization.spectra import Spectrogram
from torchdiva.voice_activity import silero

RATE = 16000
CENTRE = np.array([2.8, 2.3, 1.2])


def diarization_error(truth, found):
    both = truth.float() @ found.float().T
    right = both[linear_sum_assignment(both, maximize=True)].sum()
    return 100 * (truth.sum(0).maximum(found.sum(0)).sum() - right) / truth.sum()


def noise(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0))


@cache
def sentence(number):
    return np.resize(load_speech(), (4, int(2.3 * RATE)))[number % 4]


def heard(sound, degrees, offsets):
    """By microphones at these `offsets` from the centre."""
    place = CENTRE + 1.2 * np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees)), 0])
    return record_still(sound, place, CENTRE + np.array(offsets))


def ring(sound, degrees, count=6):
    angles = 2 * np.pi * np.arange(count) / count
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
    parts = [recorder(sentence(turn), seat) for turn, seat in enumerate(seats)]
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


@pytest.mark.parametrize("gain", [0.3, 1])
def test_clatter_in_an_empty_room_is_not_the_talker_who_later_sits_there(gain):
    mixture, truth = in_turn(ring, (0, 120, 0, 120))
    time = torch.arange(30 * RATE) / RATE
    knocks = noise(len(time)) * torch.exp(-20 * (time % 0.4)) * (time < 24)
    clatter = torch.from_numpy(ring(knocks.numpy(), 0)).float()
    waiting = gain * clatter / clatter.std() + 0.02 * noise(*clatter.shape)
    assert_found(torch.cat([waiting, mixture], 1), pad(truth, (len(time), 0)))


def test_a_word_long_after_the_conversation_is_kept():
    mixture, _ = in_turn(ring, (0, 0))
    word = pad(mixture[:, int(1.2 * RATE) : int(1.7 * RATE)], (7 * RATE, RATE))
    found = diarize(torch.cat([mixture, word + 0.02 * noise(*word.shape)], 1), RATE)
    assert found[0, -int(1.4 * RATE) : -int(1.1 * RATE)].all()


@pytest.mark.parametrize("seconds", [0.8, 1.2, 1.5])
@pytest.mark.parametrize("start", [1.3, 2, 4, 6])
def test_a_clip_without_a_pause_has_its_talker(start, seconds):
    mixture, _ = in_turn(ring, (0, 0, 0))
    found = diarize(mixture[:2, int(start * RATE) :][:, : int(seconds * RATE)], RATE)
    assert len(found) == 1
    assert found.float().mean() > 0.6


def test_a_clip_of_noise_has_no_talker():
    assert not len(diarize(torch.from_numpy(ring(noise(RATE).numpy(), 0)), RATE))


def test_little_memory_shortens_the_windows_and_many_channels_are_read_in_pieces():
    mixture, _ = in_turn(partial(ring, count=24), (0, 120, 240, 0, 120))

    def read(start, stop):
        assert stop - start < 3 * RATE
        return mixture[:, start:stop]

    with patch.object(pipeline, "estimate_presence", wraps=pipeline.estimate_presence) as stage:
        turns = find_turns(read, mixture.shape[1], RATE, memory=80e6)
    assert stage.call_count == 2
    assert [turn.talker for turn in turns] == [0, 1, 2, 0, 1]


def at_once(recorder, seats, gains):
    """Each reads the same text, from another point in it."""
    speech = load_speech()[: 8 * RATE]
    voices = (recorder(np.roll(speech, 40000 * row), seat) for row, seat in enumerate(seats))
    mixture = torch.from_numpy(sum(g * v for g, v in zip(gains, voices, strict=True))).float()
    truth = torch.ones(len(seats), len(speech), dtype=torch.bool)
    mixture, truth = (pad(x, (RATE, RATE)) for x in (mixture / mixture.std(), truth))
    return mixture + 0.02 * noise(*mixture.shape), truth


@pytest.mark.parametrize(("seats", "gains"), [((0, 45), (1, 0.6)), ((0, 100, 220), (1, 1, 1))])
def test_people_who_talk_at_once_throughout_keep_their_turns(seats, gains):
    mixture, truth = at_once(partial(ring, count=4), seats, gains)
    assert diarization_error(truth, diarize(mixture, RATE)) < 5


def wide_line(sound, degrees):
    return heard(sound, degrees, [[-0.2, 0, 0], [0, 0, 0], [0.2, 0, 0]])


def by_delays(mixture):
    with patch.dict(vars(RECOUNTING), min_seconds=1e6):
        return diarize(mixture, RATE)


@pytest.mark.parametrize(
    ("recorder", "seats"),
    [(wide_line, (30, -40)), (wide_line, (50, 62)), (wide_line, (50, 62, 150))],
    ids=["mirrored", "neighbours", "three"],
)
def test_separation_finds_someone_with_the_delays_of_another(recorder, seats):
    mixture, truth = at_once(recorder, seats, (1,) * len(seats))
    assert len(by_delays(mixture)) < len(seats)
    assert diarization_error(truth, diarize(mixture, RATE)) < 10


def test_separation_keeps_to_a_given_count():
    mixture, _ = at_once(wide_line, (50, 62), (1, 1))
    assert diarize(mixture, RATE, num_talkers=1)[0, 2 * RATE : 8 * RATE].all()
    assert diarize(mixture, RATE, num_talkers=2)[:, 2 * RATE : 8 * RATE].all()


def from_one_direction(*turns):
    """Each turn is a talker and a second. Talkers 0 and 1 have nearly the same delays."""
    length, seats = 6 * RATE, (50, 62, 130)
    mixture = 0.01 * noise(3, (max(start for _, start in turns) + 7) * RATE)
    truth = torch.zeros(1 + max(talker for talker, _ in turns), mixture.shape[1], dtype=torch.bool)
    for talker, start in turns:
        sound = wide_line(
            np.roll(load_speech()[: 8 * RATE], 40000 * talker)[:length], seats[talker]
        )
        mixture[:, start * RATE :][:, :length] += torch.from_numpy(sound / sound.std())
        truth[talker, start * RATE :][:length] = True
    return mixture, truth


def test_those_whom_separation_told_apart_keep_their_names_in_other_excerpts():
    mixture, truth = from_one_direction((0, 1), (1, 2), (0, 7), (1, 14), (0, 21), (2, 29))
    with patch.object(Excerpt, "separate", autospec=True, side_effect=Excerpt.separate) as stage:
        found = diarize(mixture, RATE)
    assert stage.call_count == 1
    assert len(found) == 3
    assert diarization_error(truth, found) < 15


def test_a_separated_voice_that_is_known_from_elsewhere_keeps_its_name():
    mixture, truth = from_one_direction((0, 1), (1, 2), (0, 7), (1, 16))
    spectrogram = Spectrogram(lambda a, b: mixture[:, a:b], mixture.shape[1], RATE)
    hop, end = spectrogram.framing.hop, spectrogram.framing.samples(spectrogram.windows[-1])[1]
    truth = truth[:, :end:hop]
    missed = truth.float()
    missed[1, : 14 * RATE // hop] = 0
    shares = recount(spectrogram, (0, 1, 2), missed, 2, None)
    assert len(shares) == 2
    assert (shares[1, 2 * RATE // hop : 8 * RATE // hop] > 0.4).float().mean() > 0.5


@pytest.mark.parametrize("gain", [0.6, 0.8])
def test_a_loud_echo_is_not_a_second_talker(gain):
    def beside_a_wall(sound, degrees):
        return ring(sound, degrees) + gain * ring(np.roll(sound, 90), degrees + 100)

    assert_found(*in_turn(beside_a_wall, (0, 0, 0, 0)))


def doubts(mixture, **options):
    said = []
    find_turns(lambda a, b: mixture[:, a:b], mixture.shape[1], RATE, warn=said.append, **options)
    return said


def test_channels_that_rotate_are_named_with_the_time():
    mixture, _ = in_turn(ring, (20, 20, 20, 20))
    mixture[:, 6 * RATE :] = mixture[:, 6 * RATE :].roll(2, 0)
    (doubt,) = doubts(mixture)
    assert "change at 6 s" in doubt


def test_a_rotation_that_gives_one_talker_the_seat_of_another_is_named():
    mixture, _ = in_turn(ring, (20, 140) * 4)
    mixture[:, int(10.2 * RATE) :] = mixture[:, int(10.2 * RATE) :].roll(2, 0)
    assert len(diarize(mixture, RATE)) == 3
    (doubt,) = doubts(mixture)
    assert 10 <= int(doubt.split()[4]) <= 13


def test_an_array_that_is_turned_is_named_with_the_time():
    (doubt,) = doubts(in_turn(ring, (0, 170, 0, 80, 250, 80))[0])
    assert "change at 8 s" in doubt


@pytest.mark.parametrize("seats", [(0, 90), (0, 90, 0, 200), (0, 80, 170, 260)])
def test_people_who_only_hand_over_raise_no_doubt(seats):
    assert not doubts(in_turn(ring, seats)[0])


def whispered(sound):
    """Noise with the speech's formants and rhythm."""
    window = torch.hann_window(96, dtype=torch.float64)
    spec = torch.stft(torch.from_numpy(sound), 96, window=window, return_complex=True).abs()
    spec = spec * torch.exp(100j * noise(*spec.shape))
    return torch.istft(spec, 96, window=window, length=len(sound)).numpy()


def test_a_whisperer_is_not_lost_without_a_warning():
    def recorder(sound, degrees):
        return ring(whispered(sound) if degrees else sound, degrees)

    mixture, _ = in_turn(recorder, (0, 120, 0, 120))
    (doubt,) = doubts(mixture)
    assert "first at 4 s" in doubt  # The first whisper lasts from 3.3 to 5.6 s.
    assert not doubts(mixture, num_talkers=2)
    assert len(diarize(mixture, RATE, 2).any(1).nonzero()) == 2


needs_vad = pytest.mark.skipif(not silero.is_installed(), reason="needs the vad extra")


def wail(sound):
    """Cries whose pitch glides as a voice's does."""
    time = np.arange(len(sound)) / RATE
    phase = 2 * np.pi * np.cumsum(320 + 60 * np.sin(2 * np.pi * 1.3 * time)) / RATE
    return sound.std() * sum(np.sin(n * phase) / n for n in range(1, 12)) * (time % 0.77 < 0.6)


def beside(change, seats=(0, 120, 0, 120)):
    """The sentences from all seats but the first are changed."""
    return in_turn(lambda sound, seat: ring(change(sound) if seat else sound, seat), seats)


@needs_vad
def test_the_speech_check_leaves_out_a_wail_and_says_so():
    mixture, truth = beside(wail)
    assert len(diarize(mixture, RATE)) == len(diarize(mixture, RATE, 2, check_speech=True)) == 2
    with pytest.warns(UserWarning, match="no speech, first at 3 s, was left out"):
        assert diarization_error(truth[:1], diarize(mixture, RATE, check_speech=True)) < 15


@needs_vad
@pytest.mark.parametrize("window", [60, 5])
def test_the_speech_check_finds_a_whisperer_also_long_after_the_last_voice(window, monkeypatch):
    monkeypatch.setitem(vars(LISTENING), "window_seconds", window)
    mixture, truth = beside(whispered, (0, 0, 100, 100, 100, 100))
    assert diarization_error(truth, diarize(mixture, RATE, check_speech=True)) < 15


@needs_vad
def test_the_speech_check_leaves_talkers_as_they_are():
    mixture, _ = at_once(partial(ring, count=4), (0, 45), (1, 0.6))
    for part in (mixture, mixture[:, 2 * RATE : 3 * RATE], 0 * mixture):
        assert torch.equal(diarize(part, RATE, check_speech=True), diarize(part, RATE))


def test_only_the_speech_check_needs_its_extra(monkeypatch):
    monkeypatch.setattr(silero.util, "find_spec", lambda _: None)
    silero.pretrained.cache_clear()
    mixture, _ = in_turn(ring, (0, 0))
    assert len(diarize(mixture, RATE)) == 1
    with pytest.raises(ImportError, match="`vad` extra"):
        diarize(mixture, RATE, check_speech=True)
