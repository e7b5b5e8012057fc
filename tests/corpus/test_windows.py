import itertools
from dataclasses import replace

import numpy as np
import pytest
import soundfile
import torch
from hypothesis import given, settings, strategies

from tests.support.recordings import (
    RATE,
    at_microphones,
    load,
    megabytes_for,
    mixture,
    save,
    snr,
    speech,
)
from torchdiva import FrontEnd, extract_long
from torchdiva.corpus import Settings, extract
from torchdiva.corpus.reading import RecordingReader

pytestmark = pytest.mark.wide

LINE = ((0, 0), (0.06, 0), (0.12, 0))


class Scripted:
    """In place of a front end: `change` makes the voices of each window from its channels."""

    def __init__(self, sample_rate, change):
        self.sample_rate, self.change, self.lengths = sample_rate, change, []
        self.blank = FrontEnd(8000).extract(torch.ones(2, 100))

    def extract(self, mixture, **_):
        self.lengths.append(mixture.shape[-1])
        return replace(self.blank, voices=self.change(mixture, len(self.lengths)))


@settings(derandomize=True, deadline=None, max_examples=50)
@given(
    strategies.integers(1, 5000),
    strategies.floats(1, 20),
    strategies.none() | strategies.integers(1, 3000),
    strategies.randoms(),
)
def test_windows_rejoin_in_whatever_order_sources_come(length, seconds, chunk, random):
    signal = torch.randn(3, length, generator=torch.Generator().manual_seed(0))
    shuffling = Scripted(400, lambda x, n: x[random.sample(range(3), 3)] if n > 1 else x)
    pieces = extract_long(shuffling, signal.split(chunk, -1) if chunk else signal, window=seconds)
    torch.testing.assert_close(torch.cat([*pieces], dim=-1), signal)
    assert min(length, 200 * seconds) <= min(shuffling.lengths)
    assert max(shuffling.lengths) <= round(400 * seconds)


def test_windows_that_disagree_are_joined_without_a_step():
    alternating = Scripted(RATE, lambda x, n: torch.full_like(x[:1], n % 2))
    pieces = extract_long(alternating, torch.zeros(2, 3 * RATE), window=1)
    assert torch.cat([*pieces], dim=-1).diff().abs().max() < 1e-3


def test_an_endless_stream_is_read_only_two_windows_ahead():
    seconds = itertools.count(1)
    chunks = (np.ones((2, RATE), np.float32) for _ in seconds)
    next(extract_long(Scripted(RATE, lambda x, _: x), chunks, window=10))
    assert next(seconds) <= 21


def test_an_array_gives_what_its_file_does(corpus, out):
    extract(save(corpus / "a.wav", mixture(2.5)), out, settings=Settings(window=1))
    pieces = extract_long(FrontEnd(RATE), mixture(2.5).T.astype(np.float32), window=1)
    assert snr(load(out / "a.wav"), torch.cat([*pieces], -1)[0].numpy()) > 60


def test_the_window_is_shortened_to_fit_the_memory(corpus, out, monkeypatch, capsys):
    read, lengths = RecordingReader.read, []

    def noted_read(self, start, stop):
        lengths.append(stop - start)
        return read(self, start, stop)

    monkeypatch.setattr(RecordingReader, "read", noted_read)
    extract(save(corpus / "a.wav", mixture(4)), out, memory=megabytes_for(3))
    assert 2 * RATE < max(lengths) <= 3 * RATE
    assert "Shortening the window to 3 s" in capsys.readouterr().out


def two_talkers(seconds):
    """The first starts louder, and the second ends louder. Both are (time, channel) images."""
    length = seconds * RATE
    ramp = np.linspace(-1, 1, length)
    first = np.resize(speech(), length) * 2.0**-ramp
    second = np.resize(speech()[::-1][9000:], length) * 2.0**ramp
    return 0.02 * at_microphones(first, 2, 3), 0.02 * at_microphones(second, -3, 3)


def with_sensor_noise(samples):
    return samples + 2e-4 * np.random.default_rng(0).standard_normal(samples.shape)


def heard_talkers(talkers, output):
    """For each two seconds, the talker whom the output passes 10 dB better, or None."""
    images = np.stack([talker[:, 0] for talker in talkers], axis=1).reshape(-1, 2 * RATE, 2)
    heard = []
    for stretch, result in zip(images, output.reshape(-1, 2 * RATE), strict=True):
        gains = np.abs(np.linalg.lstsq(stretch, result, rcond=None)[0])
        heard.append(gains.argmax() if gains.max() > 10**0.5 * gains.min() else None)
    return heard


def test_the_talker_stays_the_same_when_another_becomes_louder(corpus, out):
    talkers = two_talkers(20)
    path = save(corpus / "a.wav", with_sensor_noise(sum(talkers)))
    extract(path, out, settings=Settings(window=5))
    assert heard_talkers(talkers, load(out / "a.wav")) == [0] * 10


@pytest.mark.parametrize("is_digital", [True, False], ids=["digital silence", "noise"])
def test_the_talker_is_remembered_through_a_pause(corpus, out, is_digital):
    talkers = two_talkers(44)
    is_active = np.ones((44 * RATE, 1))
    is_active[12 * RATE : 30 * RATE] = 0
    samples = with_sensor_noise(sum(talkers) * is_active) * (is_active if is_digital else 1)
    extract(save(corpus / "a.wav", samples), out, settings=Settings(window=10))
    assert heard_talkers(talkers, load(out / "a.wav"))[15:] == [0] * 7


def test_several_talkers_each_stay_in_their_file(corpus, out):
    talkers = two_talkers(20)
    path = save(corpus / "a.wav", with_sensor_noise(sum(talkers)))
    extract(path, out, settings=Settings(window=5, num_sources=2))
    heard = [heard_talkers(talkers, load(out / f"a.source{n}.wav")) for n in (1, 2)]
    assert heard in ([[0] * 10, [1] * 10], [[1] * 10, [0] * 10])


@pytest.mark.parametrize("dies_at", [3.5, pytest.param(4.6, marks=pytest.mark.wide)])
@pytest.mark.parametrize(
    "how", ["blind", "turns", pytest.param("dereverberate", marks=pytest.mark.wide)]
)
def test_the_level_stays_when_the_reference_dies(corpus, out, capsys, dies_at, how):
    """The windows are 0 to 4.5 s, 3.375 to 7.875 s, and so on. The stand-in is 6 dB louder."""
    samples = mixture(11.25, num_channels=4) * [1, 2, 2, 2]
    save(corpus / "whole.wav", samples)
    samples[round((dies_at - 0.2) * RATE) :, 0] = 0
    save(corpus / "dying.wav", samples)
    lines = (f"SPEAKER {name} 1 0 11.25 <NA> <NA> ann <NA> <NA>\n" for name in ("whole", "dying"))
    (turns := corpus / "a.rttm").write_text("".join(lines))
    settings = Settings(window=4.5, dereverberate=how == "dereverberate")
    reports = extract(corpus, out, settings=settings, turns=turns if how == "turns" else None)
    dying, whole = (load(out / report.outputs[0]).reshape(9, -1).std(1) for report in reports)
    assert abs(20 * np.log10(dying / whole)).max() < 1.5
    assert (reports[0].reference_channels, reports[0].faulty_channels) == ([0, 1], [0])
    assert capsys.readouterr().err.count("channel 1 stood in for the reference, 0") == 1


def test_only_a_few_windows_are_held_however_long_the_recording(corpus, out, monkeypatch):
    read, write = RecordingReader.read, soundfile.SoundFile.write
    path = save(corpus / "a.wav", mixture(12.3))
    changes = []

    def counted_read(self, start, stop):
        assert stop - start <= RATE
        changes.append(1)
        return read(self, start, stop)

    def counted_write(self, samples):
        changes.append(-1)
        write(self, samples)

    monkeypatch.setattr(RecordingReader, "read", counted_read)
    monkeypatch.setattr(soundfile.SoundFile, "write", counted_write)
    extract(path, out, settings=Settings(window=1))
    assert len(load(out / "a.wav")) == len(load(path))
    assert 1 <= max(itertools.accumulate(changes)) <= 3


@pytest.mark.parametrize(
    ("options", "shape"),
    [
        ({"num_sources": 2, "scaling": "images"}, (40_000, 3)),
        ({"scaling": "unit", "published": True}, (40_000,)),
        ({"rate": 22_050}, (55_125,)),
        ({"dereverberate": True, "num_sources": 2}, (40_000,)),
        ({"dereverberate": True, "geometry": LINE, "directions": (((110, 0),),)}, (40_000,)),
    ],
)
def test_windows_work_with_other_settings_and_after_a_silent_start(corpus, out, options, shape):
    samples = mixture(2.5)
    samples[:RATE] = 0
    path = save(corpus / "a.wav", samples)
    (report,) = extract(path, out, settings=Settings(window=1, **options))
    assert report.status == "done"
    output = load(out / report.outputs[0])
    assert output.shape == shape
    assert output[-RATE:].std() > 0.01 * samples.std()
