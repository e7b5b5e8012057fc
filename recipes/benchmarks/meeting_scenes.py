"""Meetings of four talkers who interrupt each other, seated or walking, with their dry speech."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from torchdiva.training.corpora import Clip, read_audio
from torchdiva.training.rooms import RATE, Plan, distant_responses
from torchdiva.training.scenes import hear_walking, looped

TALKERS, NOISES = 4, 3
# A walker covers so many degrees in each turn, by way of so many simulated places.
ARC, WAYPOINTS = 40, 17
# The share of a turn that has passed when the next one starts.
CUT_IN = (0.5, 1.0)
# In dB: how much quieter a talker may be than another, and the noise and hiss below the speech.
LEVEL_SPREAD, NOISE_DOWN, HISS_DOWN = 6, 15, 45


@dataclass(frozen=True)
class Turn:
    """Times are in samples. `dry` is the speech before it entered the room."""

    talker: int
    start: int
    stop: int
    dry: np.ndarray
    text: str


@dataclass(frozen=True)
class Meeting:
    """`mixture` is (channel, time)."""

    mixture: Tensor
    turns: list[Turn]

    def activity(self) -> Tensor:
        """(talker, time)."""
        rows = torch.zeros(TALKERS, self.mixture.shape[1], dtype=torch.bool)
        for turn in self.turns:
            rows[turn.talker, turn.start : turn.stop] = True
        return rows

    def cut(self, tracks: Tensor) -> list[Tensor]:
        """Each turn from its talker's track, of (talker, time)."""
        return [tracks[turn.talker, turn.start : turn.stop] for turn in self.turns]

    def jittered(self, seconds: float, random: Generator) -> "Meeting":
        """With every boundary early or late by that much."""

        def moved(time: int) -> int:
            time += round(random.choice([-1, 1]) * seconds * RATE)
            return min(max(time, 0), self.mixture.shape[1])

        turns = [replace(t, start=moved(t.start), stop=moved(t.stop)) for t in self.turns]
        return replace(self, turns=turns)


@dataclass(frozen=True)
class Venue:
    """Responses from each talker's path and from the noises, (source, place, microphone, tap)."""

    talkers: np.ndarray
    noises: np.ndarray

    @staticmethod
    def simulated(mics: int, walking: bool, random: Generator) -> "Venue":
        """A circular array of 10 to 20 cm, talkers 1.2 to 2.2 m away, an RT60 of 0.3 to 0.7 s."""

        def around(degrees: np.ndarray, radius: float, height: float) -> np.ndarray:
            points = radius * np.exp(1j * np.radians(degrees))
            return centre + np.stack([points.real, points.imag, np.full(len(points), height)], 1)

        size = random.uniform([6, 5.5, 2.6], [9, 7.5, 3.4])
        centre = np.array([*size[:2] / 2 + random.uniform(-0.3, 0.3, 2), 0.9])
        microphones = around(np.arange(mics) * 360 / mics, random.uniform(0.05, 0.1), 0)
        seats = random.uniform(0, 360) + 90 * np.arange(TALKERS) + random.uniform(-20, 20, TALKERS)
        arc = ARC * np.linspace(-0.5, 0.5, WAYPOINTS) if walking else np.zeros(1)
        paths = [around(seat + arc, *random.uniform([1.2, 0.3], [2.2, 0.8])) for seat in seats]
        places = np.concatenate([*paths, random.uniform(0.3, size - 0.3, (NOISES, 3))])
        plan = Plan(size, random.uniform(0.3, 0.7), microphones, places)
        talkers, noises = np.split(distant_responses(plan, random), [-NOISES])
        return Venue(talkers.reshape(TALKERS, len(arc), mics, -1), noises[:, None])

    @staticmethod
    def measured(files: Sequence[Path], mics: int, random: Generator) -> "Venue":
        """Seats and noises drawn from `files`, each the array's response to one place in a room."""
        if len(files) < TALKERS + NOISES:
            raise ValueError(f"Expected {TALKERS + NOISES} responses or more, found {len(files)}.")
        chosen = [read_audio(files[i]) for i in random.permutation(len(files))[: TALKERS + NOISES]]
        if (fewest := min(map(len, chosen))) < mics:
            raise ValueError(f"Expected responses with {mics} channels or more, found {fewest}.")
        taps = min(response.shape[1] for response in chosen)
        responses = np.stack([response[None, :mics, :taps] for response in chosen])
        return Venue(responses[:TALKERS], responses[TALKERS:])


def plan_turns(
    speech: Sequence[Clip], count: int, random: Generator, asides: float | None = None
) -> list[Turn]:
    """Each is one of the `speech`, and is cut into by the next.

    With `asides`, the last talker says only so many seconds in the middle of each other turn.
    """
    speakers = random.choice(sorted({clip.speaker for clip in speech}), TALKERS, replace=False)

    def say(talker: int) -> tuple[np.ndarray, str]:
        own = [clip for clip in speech if clip.speaker == speakers[talker]]
        clip = own[random.integers(len(own))]
        return clip.read().numpy(), clip.text

    turns: list[Turn] = []
    start, talker, leading = RATE, 0, TALKERS - bool(asides)
    for number in range(count):
        talker = number if number < leading else int(talker + random.integers(1, leading)) % leading
        dry, text = say(talker)
        start = max([start] + [turn.stop for turn in turns if turn.talker == talker])
        turns.append(Turn(talker, start, start + len(dry), dry, text))
        start += int(random.uniform(*CUT_IN) * len(dry))
    free = 0
    for turn in turns[:] if asides else []:
        dry = _loudest(say(leading)[0], round((asides or 0) * RATE))
        if (start := (turn.start + turn.stop - len(dry)) // 2) >= max(free, turn.start):
            turns.append(Turn(leading, start, free := start + len(dry), dry, ""))
    return turns


def record(
    venue: Venue,
    turns: list[Turn],
    noise: Sequence[Clip],
    random: Generator,
    noise_down: float = NOISE_DOWN,
) -> Meeting:
    """Each source of noise plays two of the `noise` at once."""
    gains = 10 ** (random.uniform(-LEVEL_SPREAD, 0, TALKERS) / 20)
    samples = max(turn.stop for turn in turns) + RATE
    voices, paths = np.zeros((venue.talkers.shape[2], samples)), list(venue.talkers)
    for turn in turns:
        paths[turn.talker] = paths[turn.talker][::-1]
        image = hear_walking(np.pad(turn.dry, (0, RATE // 2)), paths[turn.talker])
        image = image / image[0, : len(turn.dry)].std()
        voices[:, turn.start : turn.start + image.shape[1]] += gains[turn.talker] * image

    def sound() -> np.ndarray:
        picks = random.integers(len(noise), size=2)
        return np.sum([looped(noise[pick], samples, random) for pick in picks], 0)

    din = np.sum([hear_walking(sound(), place) for place in venue.noises], 0)
    hiss = random.standard_normal(voices.shape)
    mixture = _at_level(voices, 0) + _at_level(din, noise_down) + _at_level(hiss, HISS_DOWN)
    return Meeting(torch.from_numpy(0.05 * mixture).float(), turns)


def _at_level(channels: np.ndarray, decibels_down: float) -> np.ndarray:
    return channels * (10 ** (-decibels_down / 20) / channels[0].std())


def _loudest(speech: np.ndarray, samples: int) -> np.ndarray:
    energy, samples = np.cumsum(speech.astype(float) ** 2), min(samples, len(speech) - 1)
    start = int((energy[samples:] - energy[:-samples]).argmax())
    return speech[start : start + samples]
