"""Small recordings for the tests of the corpus job and the command line."""

import functools
from pathlib import Path

import numpy as np
import soundfile
import torch

import torchdiva
from torchdiva import FrontEnd
from torchdiva.corpus import Settings
from torchdiva.corpus.planning.memory import cost

RATE = 16_000


@functools.cache
def speech():
    """The demo's twelve seconds of speech, at unit variance."""
    clips = sorted((Path(torchdiva.__file__).parent / "demo" / "clips").glob("*.flac"))
    samples = np.concatenate([soundfile.read(clip)[0] for clip in clips])
    return samples / samples.std()


def at_microphones(signal, delay, num_channels):
    """(time, channel): `signal` as a plane wave, `delay` samples later at each microphone."""
    return np.stack([np.roll(signal, delay * n) for n in range(num_channels)], axis=1)


def mixture(seconds=0.5, num_channels=3, seed=0):
    """(time, channel): speech in noise, in steps that 16 bits hold exactly."""
    generator, length = np.random.default_rng(seed), round(seconds * RATE)
    talker = np.resize(np.roll(speech(), -3000 * seed), length)
    samples = at_microphones(talker, 1, num_channels)
    samples += 0.5 * at_microphones(generator.standard_normal(length), -2, num_channels)
    samples += 0.05 * generator.standard_normal(samples.shape)
    return np.round(samples * 1000) / 2**15


def save(path, samples=None, rate=RATE, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, mixture() if samples is None else samples, rate, **options)
    return path


def save_channels(folder, pattern, samples, first=1):
    return [save(folder / pattern.format(n), x) for n, x in enumerate(samples.T, start=first)]


def save_corpus(folder, count, seconds=0.5):
    """Recordings r0, r1, ... that differ in content and a little in length."""
    for n in range(count):
        save(folder / f"r{n}.wav", mixture(seconds + 0.01 * n, seed=n))
    return folder


def load(path):
    return soundfile.read(path)[0]


def visible_files(folder):
    paths = (path for path in folder.rglob("*") if path.is_file())
    return sorted(p.relative_to(folder).as_posix() for p in paths if p.name != ".torchdiva.lock")


def snr(reference, estimate):
    error = np.sum((estimate - reference) ** 2)
    return 10 * np.log10(np.sum(reference**2) / error) if error else np.inf


def assert_extracted_from(path, samples, rate=RATE, layer=None, **options):
    """The file holds what the front end makes of the (time, channel) `samples` alone."""
    with torch.no_grad():
        expected = FrontEnd(rate, layer, **options)(torch.tensor(samples.T).float())[0].numpy()
    assert soundfile.info(path).samplerate == rate
    assert load(path).shape == expected.T.shape
    assert snr(expected.T, load(path)) > 60


def megabytes_for(seconds):
    """What the default settings take for so much of `mixture`."""
    fixed, per_sample = cost(Settings(), RATE, 3)
    return (fixed + seconds * RATE * per_sample) / 2**20


def statuses(reports):
    return {report.name: report.status for report in reports}
