"""Speech, noise and music, mixed in a room."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.random import Generator
from scipy.signal import fftconvolve, oaconvolve, resample_poly

from torchdiva.training.batches import Example
from torchdiva.training.corpora import Clip
from torchdiva.training.music import CANDIDATES, sparse_music
from torchdiva.training.rooms import MICROPHONES, RATE, Room

_LEVEL = 0.05
# Of the noise sources. The others play a noise file.
_BABBLE_SHARE = 0.6
# Reflections count as early for so many seconds after the direct sound, and then fade out as late.
_EARLY = (0.015, 0.05)
# Speeds are multiples of one over this. Finer steps would take longer filters.
_SPEED_STEPS = 40
# Music stays music over a far wider range of speeds than a voice stays a voice.
_MUSIC_SPEED_SPREAD = 0.35
# The level of a lone talker above the noise, in dB.
_QUIET = (15.0, 40.0)
_PROBABILITIES = (
    "moving", "rival", "pause", "clean", "distant", "music", "brief", "swapped", "clipping",
    "lone",
)  # fmt: skip


@dataclass(frozen=True, kw_only=True)
class Conditions:
    """What scenes are like. A pair is a range to draw from, and a statement has a probability.

    Attributes:
        channels: The microphones, from 1 to 8.
        seconds: The length of an excerpt. None takes whole utterances, with their transcripts.
        snr: The talker's level above all the rest, in dB.
        moving: The talker walks.
        rival: A second talker competes, farther off, with less noise besides.
        least_lead: The SNR with a rival is at least this, or nothing would tell who is wanted.
        most_lead: If given, the SNR with a rival is instead drawn between the two.
        pause: An excerpt without a rival begins or ends with a long silence.
        clean: There is no room and no noise, which a recogniser should also hear.
        distant: The room is one with a talker up to 4 m away, and an RT60 of up to 0.9 s.
        usual_snr: The most likely SNR, from which the odds fall to both ends. None is even odds.
        gain_spread: The microphones' gains are up to so many dB above or below that of the first.
        dry_targets: The targets are the direct sound with its early reflections, for a front end
            that dereverberates, rather than all that the first microphone hears.
        music: A loudspeaker plays music, with less noise besides.
        music_snr: The talker's level above the music, in dB.
        brief: Against a rival or music, the talker speaks for only 30 to 70% of an excerpt.
        swapped: A talker who stands still trades places with the rival or the loudspeaker, so that
            the wanted source is not always the nearest.
        clipping: The microphones clip, at 15 to 70% of the peak.
        lone: Whatever the other conditions, a distant talker is alone in a quiet room, and the
            target is dry. Reverberation is then all that there is to remove.
        speed_spread: Voices are played faster or slower by up to this share, so that a few speakers
            stand for many.
    """

    channels: tuple[int, int] = (2, 8)
    seconds: tuple[float, float] | None = (3.0, 7.0)
    snr: tuple[float, float] = (-1.0, 7.0)
    moving: float = 0.5
    rival: float = 0.5
    least_lead: float = 0.0
    most_lead: float | None = None
    pause: float = 0.2
    clean: float = 0.0
    distant: float = 0.0
    usual_snr: float | None = None
    gain_spread: float = 0.0
    dry_targets: bool = False
    music: float = 0.0
    music_snr: tuple[float, float] = (-10.0, 3.0)
    brief: float = 0.0
    swapped: float = 0.0
    clipping: float = 0.0
    lone: float = 0.0
    speed_spread: float = 0.0

    def __post_init__(self) -> None:
        if not 1 <= self.channels[0] <= self.channels[1] <= MICROPHONES:
            raise ValueError(f"Expected channels from 1 to {MICROPHONES}, found {self.channels}.")
        if self.seconds is not None and not 0 < self.seconds[0] <= self.seconds[1]:
            raise ValueError(f"Expected a positive range of seconds, found {self.seconds}.")
        if self.usual_snr is not None and not self.snr[0] <= self.usual_snr <= self.snr[1]:
            raise ValueError(f"Expected usual_snr within {self.snr}, found {self.usual_snr}.")
        if self.most_lead is not None and self.most_lead < self.least_lead:
            raise ValueError(
                f"Expected most_lead from {self.least_lead} up, found {self.most_lead}."
            )
        if not 0 <= self.speed_spread <= 0.5:
            raise ValueError(f"Expected speed_spread from 0 to 0.5, found {self.speed_spread}.")
        for name in _PROBABILITIES:
            if not 0 <= (value := getattr(self, name)) <= 1:
                raise ValueError(f"Expected {name} to be from 0 to 1, found {value}.")


@dataclass(frozen=True)
class Mixer:
    """Mixes scenes from the speech, the noise and the music of one split."""

    speech: Sequence[Clip]
    noise: Sequence[Clip]
    conditions: Conditions
    music: Sequence[Clip] = ()

    def for_scene(self, random: Generator) -> "Mixer":
        """Itself, or as often as `lone` says, one for a distant talker in a quiet room."""
        if not _happens(self.conditions.lone, random):
            return self
        quiet = replace(self.conditions, snr=_QUIET, usual_snr=None, rival=0, music=0, clean=0)
        return replace(self, conditions=replace(quiet, distant=1, dry_targets=True))

    def mix(self, clip: Clip, room: Room, samples: int | None, random: Generator) -> Example:
        """`clip`, or so many `samples` of it, in a room. The targets are the talker and the rival.

        The same state of `random` gives the same scene, whether the talker moves or not.
        """
        odds = self.conditions
        moves, has_rival, pauses, is_clean = random.random(4) < (
            odds.moving, odds.rival, odds.pause, odds.clean
        )  # fmt: skip
        has_music, is_brief, is_swapped, clips = (
            _happens(one, random) for one in (odds.music, odds.brief, odds.swapped, odds.clipping)
        )
        dry = at_any_speed(clip.read().numpy(), odds.speed_spread, random)
        if samples is not None:
            dry = _excerpt(dry, samples, random)
            if is_brief and (has_rival or has_music):
                dry = _brief(dry, samples, random)
            elif pauses and not has_rival:
                dry = _with_pause(dry, random)
        walk, others = room.walk.numpy(), random.permutation(room.others.numpy())
        route = _route(walk, random)
        if is_swapped and not moves:
            route, others = others[-1:], np.concatenate([others[:-1], route[:1]])
        if is_clean:
            talker = np.tile(_at_unit_level(dry[None]), (walk.shape[1] + 1, 1))
            rival = noise = np.zeros_like(talker)
        else:
            route = self._with_target(route if moves else route[:1])
            talker = _at_unit_level(hear_walking(dry, route) if moves else _hear(dry, route[0]))
            rival, noise = self._interference(clip, len(dry), others, has_rival, random)
            if has_music:
                noise *= _gain(random, -20, -5)
                noise += self._hear_music(len(dry), others[-2 if has_rival else -1], random)
        heard = (talker + rival)[:-1] + noise[: walk.shape[1]]
        if odds.gain_spread:
            heard[1:] *= 10 ** (odds.gain_spread * random.uniform(-1, 1, (len(heard) - 1, 1)) / 20)
        if clips:
            limit = random.uniform(0.15, 0.7) * abs(heard).max()
            heard = heard.clip(-limit, limit)
        parts = heard, np.stack([talker[-1], rival[-1]])
        mixture, targets = (torch.from_numpy(_LEVEL * part).float() for part in parts)
        return Example(clip.path.stem, mixture, targets, clip.text if samples is None else "")

    def _with_target(self, responses: np.ndarray) -> np.ndarray:
        """(..., microphone, tap), and as one more microphone the response that gives the target."""
        first = responses[..., :1, :]
        target = early_part(first) if self.conditions.dry_targets else first
        return np.concatenate([responses, target], -2)

    def _hear_music(self, samples: int, place: np.ndarray, random: Generator) -> np.ndarray:
        excerpts = [looped(_any(self.music, random), samples, random) for _ in range(CANDIDATES)]
        tune = at_any_speed(sparse_music(excerpts, random), _MUSIC_SPEED_SPREAD, random)
        heard = _at_unit_level(_hear(_tilted(np.resize(tune, samples), random), place))
        return heard / _gain(random, *self.conditions.music_snr)

    def _draw_snr(self, random: Generator) -> float:
        (low, high), usual = self.conditions.snr, self.conditions.usual_snr
        if usual is None or low == high:
            return random.uniform(low, high)
        return random.triangular(low, usual, high)

    def _interference(
        self, clip: Clip, samples: int, places: np.ndarray, has_rival: bool, random: Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The rival, with its target, and the noise, beside a talker of unit level."""

        def voice(speed_spread: float = 0.0) -> np.ndarray:
            while (other := _any(self.speech, random)).speaker == clip.speaker:
                pass
            return looped(other, samples, random, speed_spread)

        def source() -> np.ndarray:
            if random.random() < _BABBLE_SHARE or not self.noise:
                return np.mean([voice() for _ in range(random.integers(4, 9))], 0)
            return _tilted(looped(_any(self.noise, random), samples, random), random)

        count = random.integers(1, 3) if has_rival else random.integers(2, len(places) + 1)
        heard = [_at_unit_level(_hear(source(), place)) for place in places[:count]]
        noise = _at_unit_level(np.sum([_gain(random, -6, 0) * part for part in heard], 0))
        rival, snr = np.zeros((len(noise) + 1, samples), noise.dtype), self._draw_snr(random)
        if has_rival:
            words = voice(self.conditions.speed_spread)
            rival = _at_unit_level(_hear(words, self._with_target(places[-1])))
            least, most = self.conditions.least_lead, self.conditions.most_lead
            snr = max(snr, least) if most is None else random.uniform(least, most)
            noise *= _gain(random, -18, -5)
        scale = 10 ** (-snr / 20) / _level(rival[:1] + noise[:1])
        hiss = _gain(random, -42, -22) * random.standard_normal(noise.shape, np.float32)
        return scale * rival, scale * (noise + hiss)


def early_part(responses: np.ndarray) -> np.ndarray:
    """The direct sound and the early reflections of (..., tap) responses."""
    size = abs(responses)
    # Reflections that coincide can be stronger than the direct sound, but not three times.
    direct = (3 * size >= size.max(-1, keepdims=True)).argmax(-1, keepdims=True)
    seconds = (np.arange(responses.shape[-1]) - direct) / RATE
    return responses * np.interp(seconds, _EARLY, (1, 0)).astype(responses.dtype)


def _any(clips: Sequence[Clip], random: Generator) -> Clip:
    return clips[int(random.integers(len(clips)))]


def _excerpt(signal: np.ndarray, samples: int, random: Generator) -> np.ndarray:
    start = random.integers(max(len(signal) - samples, 0) + 1)
    return signal[start : start + samples]


def _with_pause(signal: np.ndarray, random: Generator) -> np.ndarray:
    silent = int(random.uniform(0.1, 0.4) * len(signal))
    spoken = signal[: len(signal) - silent]
    return np.pad(spoken, (silent, 0) if random.random() < 0.5 else (0, silent))


def _brief(signal: np.ndarray, samples: int, random: Generator) -> np.ndarray:
    """A stretch of the signal, somewhere in so many samples of silence."""
    spoken = _excerpt(signal, math.ceil(random.uniform(0.3, 0.7) * samples), random)
    before = random.integers(samples - len(spoken) + 1)
    return np.pad(spoken, (before, samples - len(spoken) - before))


def _happens(probability: float, random: Generator) -> bool:
    """What never happens draws nothing, and so leaves the scenes of other conditions alone."""
    return probability > 0 and random.random() < probability


def at_any_speed(signal: np.ndarray, spread: float, random: Generator) -> np.ndarray:
    if not spread:
        return signal
    speed = round(_SPEED_STEPS * (1 + random.uniform(-spread, spread)))
    return resample_poly(signal, _SPEED_STEPS, speed)


def _tilted(sound: np.ndarray, random: Generator) -> np.ndarray:
    """With a random slope in its spectrum, so that a few sounds stand for many."""
    return sound + random.uniform(-0.95, 0.95) * np.roll(sound, 1)


def looped(clip: Clip, samples: int, random: Generator, speed_spread: float = 0.0) -> np.ndarray:
    signal = at_any_speed(clip.read().numpy(), speed_spread, random)
    start = random.integers(len(signal))
    part = np.resize(np.concatenate([signal[start : start + samples], signal[:start]]), samples)
    return _at_unit_level(part[None])[0]


def _route(walk: np.ndarray, random: Generator) -> np.ndarray:
    """Half of the arc or more, in either direction."""
    count = random.integers(len(walk) // 2, len(walk)) + 1
    return _excerpt(walk, int(count), random)[:: random.choice([-1, 1])]


def _hear(signal: np.ndarray, responses: np.ndarray) -> np.ndarray:
    return oaconvolve(signal[None], responses, axes=1)[:, : len(signal)]


def hear_walking(signal: np.ndarray, route: np.ndarray) -> np.ndarray:
    """The signal fades from each waypoint to the next."""
    position = np.linspace(0, len(route) - 1, len(signal), dtype=np.float32)
    heard = np.zeros((route.shape[1], len(signal) + route.shape[2]), np.float32)
    for index, responses in enumerate(route):
        start, stop = np.searchsorted(position, [index - 1, index + 1])
        if stop > start:
            part = signal[start:stop] * (1 - abs(position[start:stop] - index))
            part = fftconvolve(part[None], responses, axes=1)
            heard[:, start : start + part.shape[1]] += part
    return heard[:, : len(signal)]


def _gain(random: Generator, low: float, high: float) -> float:
    return 10 ** (random.uniform(low, high) / 20)


def _level(channels: np.ndarray) -> float:
    return max(float(channels[0].std()), 1e-10)


def _at_unit_level(channels: np.ndarray) -> np.ndarray:
    return channels / _level(channels)
