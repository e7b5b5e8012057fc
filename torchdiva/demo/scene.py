"""A talker who walks past machines, one far away, a conversation, and one beside a radio."""

from dataclasses import dataclass
from functools import partial
from importlib import resources

import numpy as np
import soundfile
import torch
from scipy.signal import resample
from torch import Tensor

from torchdiva.demo.room import SAMPLE_RATE, record_in_a_hall, record_moving, record_still

_ARRAY_CENTRE = np.array([2.8, 2.3, 1.2])
_ARRAY_RADIUS = 0.07
_NUM_MICROPHONES = 6
_WALK_RADIUS = 0.8
_WALK_DEGREES = (20, 110)
_MOUTH_ABOVE_ARRAY = 0.3
_MACHINES = np.array([[0.9, 0.7, 0.8], [5.1, 1.0, 1.6]])
_FAR_CORNER = np.array([5.2, 4.1, 1.6])
_SNR_DB = 0.0
_SENSOR_NOISE_DB = -40.0
_PEAK = 0.7
# For each clip: who says it, from and to which angle in degrees, and how many seconds after the
# clip before it. The first talker walks, and the third cuts in on the second.
_SCRIPT = [(0, (0, 45), 0.8), (1, (150, 150), 0.4), (2, (260, 260), -1.0), (0, (45, 70), 0.4)]
# The clips have one voice, so each talker plays them at a speed of their own.
_SPEEDS = (1.0, 1.25, 0.9)
_TABLE_RADIUS = 1.2
_CONVERSATION_SNR_DB = 20.0
# The talker stands anywhere between these angles. The radio is louder, and plays more slowly.
_DESK_DEGREES, _RADIO_DEGREES, _RADIO_DB, _RADIO_SPEED = (30, 50), 200, 6.0, 0.85
SENTENCES = (
    "I am walking around the table while I talk.",
    "Two loud machines are running in the corners of the room.",
    "Six small microphones listen to all of us at once.",
    "Can you still follow every word that I say?",
)


@dataclass(frozen=True)
class Scene:
    """The (microphone, time) `mixture`, and the (time,) `talker` alone at microphone 0."""

    mixture: Tensor
    talker: Tensor


@dataclass(frozen=True)
class Conversation:
    """The (microphone, time) `mixture`, and who really speaks when, (talker, time)."""

    mixture: Tensor
    activity: Tensor


def make_scene() -> Scene:
    generator = np.random.default_rng(0)
    speech = load_speech()
    microphones = _microphones()
    walk = _on_circle(np.linspace(*_WALK_DEGREES, len(speech)), _WALK_RADIUS, _MOUTH_ABOVE_ARRAY)
    talker = record_moving(speech, walk, microphones)
    talker /= talker[0].std()
    noise = _machines(len(speech), generator)
    mixture = talker + 10 ** (-_SNR_DB / 20) * noise / noise[0].std()
    mixture += 10 ** (_SENSOR_NOISE_DB / 20) * generator.standard_normal(mixture.shape)
    gain = _PEAK / np.abs(mixture).max()
    return Scene(torch.tensor(gain * mixture).float(), torch.tensor(gain * talker[0]).float())


def make_distant_mixture() -> Tensor:
    """(microphone, time), of a talker who is 3 m away in a quiet hall."""
    generator = np.random.default_rng(0)
    mixture = record_in_a_hall(load_speech(), _FAR_CORNER, _microphones(), generator)
    hiss = 10 ** (_SENSOR_NOISE_DB / 20) * generator.standard_normal(mixture.shape)
    mixture += mixture[0].std() * hiss
    return torch.tensor(_PEAK / np.abs(mixture).max() * mixture).float()


def make_conversation() -> Conversation:
    """Three talkers around a table, of whom one walks."""
    generator = np.random.default_rng(0)
    turns, stop = [], 0
    for clip, (talker, degrees, pause) in zip(_load_clips(), _SCRIPT, strict=True):
        words = clip[: np.flatnonzero(abs(clip) > 0.01)[-1]]  # Each clip ends in silence.
        speech = resample(words, round(len(words) / _SPEEDS[talker]))
        path = _on_circle(np.linspace(*degrees, len(speech)), _TABLE_RADIUS, _MOUTH_ABOVE_ARRAY)
        start = stop + round(pause * SAMPLE_RATE)
        stop = start + len(speech)
        turns.append((talker, slice(start, stop), record_moving(speech, path, _microphones())))
    noise = _machines(stop + SAMPLE_RATE, generator)
    mixture = 10 ** (-_CONVERSATION_SNR_DB / 20) * noise / noise[0].std()
    mixture += 10 ** (_SENSOR_NOISE_DB / 20) * generator.standard_normal(mixture.shape)
    activity = torch.zeros(len(_SPEEDS), mixture.shape[1], dtype=torch.bool)
    for talker, samples, heard in turns:
        mixture[:, samples] += heard / heard[0].std()
        activity[talker, samples] = True
    return Conversation(torch.tensor(_PEAK / np.abs(mixture).max() * mixture).float(), activity)


def make_beside_a_radio(take: int, *, is_on: bool = True) -> tuple[Tensor, str]:
    """(microphone, time), and what the talker says. Each take has another place and programme."""
    generator, clips = np.random.default_rng(take), _load_clips()
    number = take % len(clips)
    speech, others = clips[number], np.concatenate(clips[:number] + clips[number + 1 :])
    programme = resample(others, round(len(others) / _RADIO_SPEED))
    programme = np.roll(programme, generator.integers(len(programme)))[: len(speech)]
    angles = np.array([generator.uniform(*_DESK_DEGREES), _RADIO_DEGREES])
    places = _on_circle(angles, _TABLE_RADIUS, _MOUTH_ABOVE_ARRAY)
    talker, radio = map(
        partial(record_still, microphones=_microphones()), (speech, programme), places
    )
    mixture = talker / talker[0].std() + is_on * 10 ** (_RADIO_DB / 20) * radio / radio[0].std()
    mixture += 10 ** (_SENSOR_NOISE_DB / 20) * generator.standard_normal(mixture.shape)
    return torch.tensor(_PEAK / np.abs(mixture).max() * mixture).float(), SENTENCES[number]


def load_speech() -> np.ndarray:
    return np.concatenate(_load_clips())


def _load_clips() -> list[np.ndarray]:
    clips = []
    for clip in sorted(resources.files(__package__).joinpath("clips").iterdir(), key=str):
        if clip.name.endswith(".flac"):
            with clip.open("rb") as stream:
                clips.append(soundfile.read(stream)[0])
    return clips


def _machines(num_samples: int, generator: np.random.Generator) -> np.ndarray:
    heard = [record_still(_rumble(num_samples, generator), at, _microphones()) for at in _MACHINES]
    return np.sum(heard, axis=0)


def _microphones() -> np.ndarray:
    angles = np.linspace(0, 360, _NUM_MICROPHONES, endpoint=False)
    return _on_circle(angles, _ARRAY_RADIUS, height=0)


def _on_circle(degrees: np.ndarray, radius: float, height: float) -> np.ndarray:
    angles = np.radians(degrees)
    offsets = [radius * np.cos(angles), radius * np.sin(angles), np.full_like(angles, height)]
    return _ARRAY_CENTRE + np.stack(offsets, axis=1)


def _rumble(num_samples: int, generator: np.random.Generator) -> np.ndarray:
    """Noise like a fan's: strongest near 300 Hz, where it hides the most speech."""
    frequencies = np.fft.rfftfreq(num_samples, 1 / SAMPLE_RATE) / 300
    spectrum = np.fft.rfft(generator.standard_normal(num_samples))
    return np.fft.irfft(spectrum * frequencies / (1 + frequencies**2), num_samples)
