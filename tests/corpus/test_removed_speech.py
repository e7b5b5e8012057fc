"""The warning that a voice was removed."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.signal import butter, fftconvolve, sosfilt

from tests.support.recordings import RATE, at_microphones, save, speech
from torchdiva import FrontEnd
from torchdiva.corpus import Settings, extract, read_reports
from torchdiva.corpus.writing.removed_speech import RemovedSpeech

TIME = np.arange(5 * RATE) / RATE
HISS = np.random.default_rng(0).standard_normal(len(TIME))
FIRST, SECOND = speech()[: 5 * RATE], speech()[-5 * RATE :]


def notes():
    """A plucked tune, two notes a second."""
    pitch = np.array([196, 220, 262, 294, 220] * 2)[(2 * TIME).astype(int)]
    return sum(np.sin(2 * np.pi * n * pitch * TIME) / n for n in range(1, 9)) * 0.002 ** (
        TIME % 0.5
    )


def stretches(sound, gain=0.03, pieces=1, left=0):
    """Of a talker who is kept, followed by `sound`, which becomes `gain * sound + left`."""
    microphone = np.r_[FIRST, sound] + 0.01 * np.r_[HISS, HISS]
    voice, removed = np.r_[FIRST, gain * sound + left], RemovedSpeech(RATE)
    for part in np.array_split(np.arange(len(voice)), pieces):
        removed.add(microphone[part], voice[None, part])
    return removed.stretches()


def test_a_removed_voice_is_found_however_the_recording_is_cut():
    ((start, end),) = stretches(SECOND)
    assert (start, end) == pytest.approx((5, 10), abs=0.7)
    assert stretches(SECOND, pieces=37) == [[start, end]]


def test_a_voice_that_is_kept_or_far_away_is_not_reported():
    assert stretches(SECOND, gain=0.5) == stretches(0.05 * SECOND) == []


def test_a_voice_that_is_garbled_at_its_full_level_is_found():
    mumble = sosfilt(butter(4, 300, fs=RATE, output="sos"), SECOND)
    ((start, end),) = stretches(SECOND, left=mumble * SECOND.std() / mumble.std())
    assert (start, end) == pytest.approx((5, 10), abs=1)


def test_a_voice_that_only_loses_its_reverberation_or_some_knocks_is_not_garbled():
    room = HISS[:RATE] * 1e-3 ** TIME[:RATE] * (TIME[:RATE] > 0.02)
    echo = fftconvolve(SECOND, 2 * room / np.linalg.norm(room))[: len(SECOND)]
    for rest in (echo, 5 * SECOND.std() * HISS * 1e-9 ** (TIME % 0.6)):
        assert stretches(SECOND + rest, gain=0, left=SECOND) == []


@pytest.mark.parametrize("kind", ["silence", "hum", "knocks", "notes", "babble"])
def test_other_sounds_are_not_taken_for_a_voice(kind):
    sound = {
        "silence": 0 * TIME,
        "hum": np.sin(2 * np.pi * 150 * TIME) + 0.3 * HISS,
        "knocks": 3 * HISS * 1e-6 ** (TIME % 0.3),
        "notes": 3 * notes(),
        "babble": sum(np.roll(speech(), 17_000 * n)[: 5 * RATE] for n in range(8)) / 3,
    }[kind]
    assert stretches(sound) == []


@pytest.mark.parametrize("window", [40, 3])
def test_the_command_warns_once_and_records_when(corpus, out, monkeypatch, capsys, window):
    def first_talker(self, waveform, *args, extract=FrontEnd.extract, **options):
        return replace(
            extract(self, waveform, *args, **options), voices=waveform[..., 2:, :].clone()
        )

    monkeypatch.setattr(FrontEnd, "extract", first_talker)
    samples = at_microphones(np.r_[FIRST, SECOND] + 0.01 * np.r_[HISS, HISS], 1, 3)
    samples[5 * RATE :, 2] *= 0.03
    samples += (
        0.001 * torch.randn(samples.shape, generator=torch.Generator().manual_seed(0)).numpy()
    )
    extract(save(corpus / "a.wav", 0.02 * samples), out, settings=Settings(window=window))
    ((start, end),) = read_reports(out)[0].removed_speech
    assert (start, end) == pytest.approx((5, 10), abs=0.7)
    (warning,) = capsys.readouterr().err.splitlines()
    assert all(part in warning for part in (f"{start}-{end} s", "--keep all", "--diarize"))
