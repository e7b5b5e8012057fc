"""Devices with clocks of their own, and files that only their names would join."""

import functools

import numpy as np
import pytest
from scipy.signal import fftconvolve, resample

from tests.support.meetings import rttm
from tests.support.recordings import RATE, load, save, save_channels, snr, speech, statuses
from torchdiva.corpus import CorpusError, Settings, extract, read_reports
from torchdiva.corpus.clocks.sound import Sound
from torchdiva.corpus.finding.inputs import find_wholes
from torchdiva.corpus.finding.joining import Joiner
from torchdiva.corpus.finding.listening import Listener
from torchdiva.corpus.reading import open_recording

SETTINGS = Settings(dereverberate=True)


@functools.cache
def room(apart=2):
    """(time, channel): two take turns, and reach the last two microphones `apart` samples later."""
    random, dry = np.random.default_rng(0), np.resize(speech(), 12 * RATE)
    heard = 0.03 * random.standard_normal((len(dry), 4))
    for talker, sign in enumerate((1, -1)):
        paths = 0.02 * random.standard_normal((4000, 4)) * np.exp(-np.arange(4000) / 800)[:, None]
        paths[200 + sign * np.array([0, 1, apart, apart + 1]), range(4)] = 1
        said = dry * (np.arange(len(dry)) // (3 * RATE) % 2 == talker)
        heard += fftconvolve(said[:, None], paths, axes=0)[: len(dry)]
    return 0.02 * heard


def recorded(samples, offset=0.0, ppm=0, rate=RATE):
    """By a device that starts `offset` seconds late, and runs fast."""
    samples = np.roll(samples, -round(offset * RATE), axis=0)
    stretched = resample(samples, round(len(samples) * (1 + ppm * 1e-6) * rate / RATE))
    return stretched[: len(stretched) - round(offset * rate)]


def find(corpus, said=None):
    said = [] if said is None else said
    joiner = Joiner(Listener(None, "auto"), said.append, said.append)
    return joiner.sessions(find_wholes([corpus], corpus.parent / "out", joiner).recordings)


def read(recording):
    with open_recording(recording, SETTINGS) as reader:
        return reader.read(0, reader.layout.num_samples).numpy().T


def save_devices(corpus, *devices):
    return [save(corpus / f"S1_U0{n}.wav", device) for n, device in enumerate(devices, 1)]


@pytest.mark.parametrize(
    ("offset", "ppm", "rate"),
    [(0.005, 0, RATE), (0, 125 / 6, RATE), (3, -250, RATE), (0.5, 125, 48_000)],
)
def test_the_second_device_is_put_on_the_clock_of_the_first(corpus, offset, ppm, rate):
    save(corpus / "S1_U01.wav", room()[:, :2])
    path = save(corpus / "S1_U02.wav", recorded(room()[:, 2:], offset, ppm, rate), rate)
    (joined,) = find(corpus)
    clock = dict(joined.clocks)[path]
    assert clock.offset == pytest.approx(offset, abs=2e-4)
    assert clock.drift * 1e6 == pytest.approx(ppm, abs=1)
    samples, late = read(joined), slice(4 * RATE, 11 * RATE)
    assert samples.shape == room().shape
    assert (
        max(
            snr(room()[late], np.hstack([samples[late, :2], np.roll(samples[:, 2:], n, 0)[late]]))
            for n in range(-3, 4)
        )
        > 20
    )


def test_times_follow_the_first_device_and_the_end_of_another_is_kept(corpus):
    save_devices(corpus, room()[2 * RATE : 8 * RATE, :2], room()[:, 2:])
    (joined,) = find(corpus, said := [])
    assert len(read(joined)) == pytest.approx(10 * RATE, abs=3)
    assert "the first 2.0 s of S1_U02 are not used" in said[-1]


def test_a_device_is_placed_through_another_that_overlaps_both(corpus):
    x = room()
    *_, last = save_devices(corpus, x[: 5 * RATE, :2], x[7 * RATE :, 2:], x[RATE:, 1:3])
    (joined,) = find(corpus)
    offsets = [clock.offset for _, clock in joined.clocks]
    assert offsets == pytest.approx([7, 1], abs=1e-3)
    assert joined.paths[-1] == last


@pytest.mark.parametrize("apart", [2, 150])
def test_devices_that_share_a_clock_are_read_as_they_are(corpus, apart):
    paths = save_devices(corpus, room(apart)[:, :2], room(apart)[:, 2:])
    (joined,) = find(corpus, said := [])
    assert np.array_equal(read(joined), np.hstack([load(path) for path in paths]))
    assert not said


def test_an_offset_is_told_from_the_delays_across_a_room(corpus):
    save_devices(corpus, room(150)[:, :2], recorded(room(150)[:, 2:], 0.03))
    ((_, clock),) = find(corpus)[0].clocks
    assert (clock.offset, clock.drift) == (pytest.approx(0.03, abs=0.003), 0)


@pytest.mark.parametrize("has_dead_channel", [False, True])
def test_the_channels_of_one_recorder_are_read_as_they_are(corpus, monkeypatch, has_dead_channel):
    paths = save_channels(corpus, "a.CH{}.wav", room(150) * [1, not has_dead_channel, 1, 1])
    if not has_dead_channel:  # A glance is then enough.
        monkeypatch.delattr(Sound, "onsets")
    (joined,) = find(corpus, said := [])
    assert np.array_equal(read(joined), np.stack([load(path) for path in paths], axis=1))
    assert not said


@pytest.mark.parametrize(
    ("name", "channels"), [("anna_u{}", slice(2)), ("anna_mic{}", 0), ("book/ch{}", 0)]
)
@pytest.mark.parametrize("seconds", [1.5, 6])
def test_unrelated_takes_stay_apart(corpus, name, channels, seconds):
    times = np.arange(round(seconds * RATE))
    hum = 0.01 * np.sin(2 * np.pi * 50 * np.arange(1, 20) * times[:, None] / RATE).sum(1)
    for n, start in enumerate((0, 6 * RATE), 1):
        save(corpus / f"{name.format(n)}.wav", (room()[start + times] + hum[:, None])[:, channels])
    takes = find(corpus, said := [])
    assert [take.name for take in takes] == [name.format(1), name.format(2)]
    assert "do not hold the same sound" in said[0]


def test_unrelated_takes_do_not_go_to_one_file(corpus, out):
    paths = [
        save(corpus / f"{n}.wav", x) for n, x in zip("ab", np.split(room()[:, 0], 2), strict=True)
    ]
    with pytest.raises(CorpusError, match="2 recordings cannot all go"):
        extract(paths, out / "voice.wav")


def test_a_take_beside_a_meeting_is_a_recording_of_its_own(corpus):
    early, late = np.split(room(), 2)
    save_devices(corpus, early[:, :2], late[:, :2], early[:, 2:])
    assert {r.name: len(r.paths) for r in find(corpus)} == {"S1": 2, "S1_U02": 1}


def test_a_channel_with_other_sound_is_named(corpus):
    early, late = np.split(room(), 2)
    save_channels(corpus, "a.CH{}.wav", np.hstack([early[:, :2], late[:, :1]]))
    assert len(find(corpus, said := [])) == 1
    assert said == ["a: a.CH3 holds other sound than the other channels"]


@pytest.mark.parametrize("level", [0, 0.01])
def test_a_device_that_heard_nothing_is_left_out(corpus, level):
    hiss = level * np.random.default_rng(0).standard_normal((12 * RATE, 2))
    dead, live = save_devices(corpus, hiss, room()[:, 2:])
    (joined,) = find(corpus, said := [])
    assert (joined.paths, joined.left_out) == ([live], (dead,))
    assert "left out S1_U01" in said[0]


def test_a_device_that_paused_is_left_out(corpus):
    x = np.vstack([room(), room()[::-1]])
    first, paused = save_devices(
        corpus, x[:, :2], np.delete(x[:, 2:], np.s_[10 * RATE : 11 * RATE], 0)
    )
    (joined,) = find(corpus, said := [])
    assert (joined.paths, joined.left_out) == ([first], (paused,))
    assert "no one offset and drift" in said[0]


def test_the_correction_is_reported_and_resuming_does_not_listen(corpus, out, capsys, monkeypatch):
    _, path = save_devices(corpus, room()[:, :2], recorded(room()[:, 2:], 0.5, 125))
    turns = rttm(corpus, ("ann", 1, 2, "S1"))
    (report,) = extract(corpus, out, turns=turns)
    expected = {"offset": pytest.approx(0.5, abs=1e-3), "drift_ppm": pytest.approx(125, abs=1)}
    assert report.clocks == read_reports(out)[0].clocks == {str(path): expected}
    assert "S1: aligned S1_U02, which started 0.5" in capsys.readouterr().out
    monkeypatch.delattr(Sound, "spectra")
    assert statuses(extract(corpus, out, turns=turns)) == {report.name: "skipped"}
