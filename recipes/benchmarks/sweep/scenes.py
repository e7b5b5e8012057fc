"""The scenes of the sweep: ordinary ones, and one for each case that a rule was written for."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch
from numpy.random import Generator
from scipy.signal import resample_poly

from recipes.benchmarks.conversations import CONDITIONS, stage, trimmed
from recipes.benchmarks.meeting_scenes import NOISE_DOWN, Meeting, Venue, plan_turns, record
from torchdiva.training.corpora import Clip
from torchdiva.training.rooms import RATE

MEETING_TURNS, MICS = 6, 4


@dataclass(frozen=True)
class Sounds:
    speech: list[Clip]
    noise: list[Clip]


Scene = Callable[[Sounds, Generator], Meeting]


def meeting(condition: str, sounds: Sounds, random: Generator) -> Meeting:
    return stage(CONDITIONS[condition], sounds.speech, sounds.noise, MEETING_TURNS, random)


def with_asides(sounds: Sounds, random: Generator) -> Meeting:
    turns = [trimmed(turn) for turn in plan_turns(sounds.speech, MEETING_TURNS, random, asides=1)]
    return record(Venue.simulated(MICS, False, random), turns, sounds.noise, random)


def with_faults(sounds: Sounds, random: Generator) -> Meeting:
    """One channel is reversed, one hisses, one dies half way, and all click."""
    scene = meeting("eight-mics", sounds, random)
    x, half = scene.mixture, scene.mixture.shape[1] // 2
    x[1], x[3], x[5, half:] = -x[1], torch.from_numpy(random.standard_normal(x.shape[1])) / 20, 0
    x[:, half // 2] = 1e4
    return scene


def with_dropout(sounds: Sounds, random: Generator) -> Meeting:
    """One channel is dead for two seconds."""
    scene = meeting("seated", sounds, random)
    scene.mixture[2, 10 * RATE : 12 * RATE] = 0
    return scene


def upsampled(sounds: Sounds, random: Generator) -> Meeting:
    """From 8 kHz."""
    scene = meeting("seated", sounds, random)
    narrow = resample_poly(resample_poly(scene.mixture, 1, 2, axis=1), 2, 1, axis=1)
    return replace(scene, mixture=torch.from_numpy(narrow[:, : scene.mixture.shape[1]]))


def in_turn(
    talkers: Sequence[int],
    sounds: Sounds,
    random: Generator,
    *,
    walking: bool = False,
    noise_down: float = NOISE_DOWN,
    babble: bool = False,
    seconds: Sequence[float] = (5, 5, 5),
) -> Meeting:
    """These `talkers` speak one after the other, each for at most so many `seconds`."""
    turns, start = [], RATE
    said = map(trimmed, plan_turns(sounds.speech, len(talkers), random))
    for talker, turn, longest in zip(talkers, said, seconds, strict=False):
        dry = turn.dry[: round(longest * RATE)]
        turns.append(replace(turn, talker=talker, start=start, stop=start + len(dry), dry=dry))
        start += len(dry)
    noise = sounds.speech if babble else sounds.noise
    return record(Venue.simulated(MICS, walking, random), turns, noise, random, noise_down)


ALONE, INTERVIEW = (0, 0, 0), (0, 1, 0)
FEW_TALKERS: dict[str, Scene] = {
    "alone": partial(in_turn, ALONE),
    "alone-walking": partial(in_turn, ALONE, walking=True),
    "alone-in-noise": partial(in_turn, ALONE, noise_down=3),
    "alone-in-babble": partial(in_turn, ALONE, noise_down=8, babble=True),
    "interview": partial(in_turn, INTERVIEW),
    "interview-in-noise": partial(in_turn, INTERVIEW, noise_down=5),
    "short-reply": partial(in_turn, INTERVIEW, seconds=(5, 1.2, 5)),
    "three-talkers": partial(in_turn, (0, 1, 2)),
}
MEETINGS: dict[str, Scene] = {
    **{condition: partial(meeting, condition) for condition in CONDITIONS},
    "asides": with_asides,
    "faults": with_faults,
    "dropout": with_dropout,
    "upsampled": upsampled,
}
# Neither is a matter of tuning: there the talkers' places are the same.
del MEETINGS["one-loudspeaker"], MEETINGS["two-mics-all-round"]
