"""Scenes as a stream meets them: with pauses, turns, and a wanted talker who may be the quieter."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from torchdiva.training.batches import Example
from torchdiva.training.corpora import Clip
from torchdiva.training.rooms import RATE, Room
from torchdiva.training.scenes import Mixer, at_any_speed

# The seconds of a turn, of the gap before the next, and of an enrolment clip.
_TURN, _GAP, _ENROLLMENT = (1.5, 6.0), (-0.8, 1.0), (1.0, 3.0)
# The seconds of a long pause.
_PAUSE = (1.0, 4.5)
# A talker's level above the other's, in dB: in a conversation, and if they were enrolled.
_TURN_LEAD, _ENROLLED_LEAD = (-8.0, 8.0), (-8.0, 5.0)
# The level above the noise of an enrolment clip, and of the talker who brings none to a scene.
_ENROLLMENT_SNR, _NO_NOISE = (10.0, 30.0), (80.0, 80.0)
# A talker has begun at this share of their peak.
_ONSET = 0.05


class StreamScene(NamedTuple):
    """A (channel, time) mixture, what is wanted of it, and what the stream is told."""

    mixture: Tensor
    target: Tensor
    keep: str = "one"
    enrollment: Tensor | None = None


@dataclass(frozen=True)
class _Script(Clip):
    """Utterances and silences, which a mixer takes for one clip."""

    samples: Tensor = field(default_factory=Tensor)

    def read(self) -> Tensor:
        return self.samples


def loudest_talker(mixer: Mixer, room: Room, samples: int, random: Generator) -> StreamScene:
    _, mixture, (talker, rival), _ = _mix(mixer, room, _with_pause(mixer, samples, random), random)
    # Until the louder one begins, nothing tells that the other is not wanted.
    has_begun = (talker.abs() >= _ONSET * talker.abs().max()).cumsum(0) > 0
    return StreamScene(mixture, talker + rival * ~has_begun)


def enrolled_talker(mixer: Mixer, room: Room, samples: int, random: Generator) -> StreamScene:
    place = int(random.integers(len(room.walk)))
    room = replace(room, walk=room.walk[place : place + 1])
    low, high = _ENROLLED_LEAD
    mixer = _with(mixer, moving=0, swapped=0, rival=0.8, least_lead=low, most_lead=high)
    scene = _mix(mixer, room, _with_pause(mixer, samples, random), random)
    hello = np.ones(int(RATE * random.uniform(*_ENROLLMENT)), bool)
    alone = _with(mixer, rival=0, music=0, snr=_ENROLLMENT_SNR, usual_snr=None)
    clip = _mix(alone, room, hello, random).mixture
    return StreamScene(scene.mixture, scene.targets[0], enrollment=clip)


def conversation(mixer: Mixer, room: Room, samples: int, random: Generator) -> StreamScene:
    speaks, start, who = np.zeros((2, samples), bool), int(RATE * random.uniform(0, _GAP[1])), 0
    while start < samples:
        stop = start + int(RATE * random.uniform(*_TURN))
        speaks[who, start:stop] = True
        start, who = stop + int(RATE * random.uniform(*_GAP)), 1 - who
    mixer = _with(mixer, rival=0, swapped=0)
    first = _mix(mixer, room, speaks[0], random)
    elsewhere = _with(mixer, moving=0, swapped=1, music=0, snr=_NO_NOISE, usual_snr=None)
    second = _mix(elsewhere, room, speaks[1], random)
    gain = 10 ** (random.uniform(*_TURN_LEAD) / 20) * (speaks[1].sum() / speaks[0].sum()) ** 0.5
    mixture = first.mixture + gain * second.mixture
    return StreamScene(mixture, first.targets[0] + gain * second.targets[0], keep="all")


def _with_pause(mixer: Mixer, samples: int, random: Generator) -> np.ndarray:
    """When the talker speaks. A pause may come first, as when a device is switched on."""
    speaks = np.ones(samples, bool)
    if random.random() < mixer.conditions.pause:
        length = min(int(RATE * random.uniform(*_PAUSE)), samples // 2)
        start = max(int(random.integers(-samples // 3, samples - length)), 0)
        speaks[start : start + length] = False
    return speaks


def _mix(mixer: Mixer, room: Room, speaks: np.ndarray, random: Generator) -> Example:
    """The script has its speed already, and must keep its length."""
    return _with(mixer, speed_spread=0).mix(_speak(mixer, speaks, random), room, None, random)


def _speak(mixer: Mixer, speaks: np.ndarray, random: Generator) -> Clip:
    """Utterances, one after another, which are held up wherever `speaks` is false."""
    clips, parts, count = mixer.speech, [torch.zeros(0)], int(speaks.sum())
    sizes = np.array([clip.path.stat().st_size for clip in clips])
    first = clip = clips[random.choice(len(clips), p=sizes / sizes.sum())]
    own = [other for other in clips if other.speaker == first.speaker]
    spread = mixer.conditions.speed_spread
    while sum(map(len, parts)) < count:
        words = torch.from_numpy(at_any_speed(clip.read().numpy(), spread, random)).float()
        parts.append(words / words.std().clamp_min(1e-6))
        clip = own[random.integers(len(own))]
    words, script = torch.cat(parts), torch.zeros(len(speaks))
    start = random.integers(len(words) - count + 1)
    script[torch.from_numpy(speaks)] = words[start : start + count]
    return _Script(first.path, first.speaker, samples=script)


def _with(mixer: Mixer, **changes: object) -> Mixer:
    return replace(mixer, conditions=replace(mixer.conditions, **changes))  # type: ignore[arg-type]
