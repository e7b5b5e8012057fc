"""The data module for a stream's postfilter: scenes that the tracker has already run through."""

import io
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import default_collate

from torchdiva.functional.live.tracking import Split
from torchdiva.io.audio.atomic import write_atomically
from torchdiva.io.digests import short_digest
from torchdiva.nn.front_end import FrontEnd, stages_of
from torchdiva.nn.live.tracker import Tracker
from torchdiva.training.loading import Batches
from torchdiva.training.rooms import RATE, SPLITS
from torchdiva.training.simulated import Scenes, SimulatedData
from torchdiva.training.streams import scenes as kinds

# Part of the cache's path: raise it with any change to the scenes or to the tracker.
_VERSION = 1
# Each kind of scene, with its share.
_KINDS = {kinds.loudest_talker: 0.64, kinds.conversation: 0.22, kinds.enrolled_talker: 0.14}
# The frames between two updates, with their shares. The default latency has 13.
_SHIFTS = {13: 0.8, 7: 0.08, 26: 0.12}
# A microphone's response strays by up to so much at each of these frequencies.
_COLOUR_DB, _COLOUR_HERTZ = 6.0, (0, 250, 700, 1500, 3500, 8000)
# The share of scenes that end at one of these frequencies, and of those with one microphone.
_NARROW, _CUTOFFS_HERTZ, _ONE_MICROPHONE = 0.08, (4000, 5500, 7000), 0.03


class Tracked(NamedTuple):
    """What a postfilter is given, for one scene or a batch, and the `target` of its output."""

    split: Split
    goal: Tensor
    shift: Tensor
    target: Tensor


class StreamData(SimulatedData):
    """As `SimulatedData`, with scenes of the longest of the `seconds`, and with turns and pauses.

    Tracking a scene takes far longer than learning from it. So the scenes of training are fixed
    too, and each is kept in the `cache` once it has been tracked, at 0.45 MB for each second.
    """

    def batches(self, split: str) -> Batches:
        if self._conditions.seconds is None or not self._conditions.dry_targets:
            raise ValueError("Expected conditions with seconds and dry_targets for a stream.")
        source = super().batches(split)
        assert isinstance(source, Scenes)
        name = short_digest(repr((_VERSION, source.mixer, source.seed, len(source.rooms))).encode())
        front_end = FrontEnd.pretrained(dereverberate=True)
        return TrackedScenes(source, front_end, self._cache / f"streams-{name}" / split)


@dataclass(frozen=True)
class TrackedScenes(Batches):
    source: Scenes
    front_end: FrontEnd
    folder: Path

    def __len__(self) -> int:
        return len(self.source)

    def __getitem__(self, index: int) -> Any:
        (epoch, batch), size = divmod(index, len(self)), self.source.batch_size
        order = np.random.default_rng([self.source.seed, epoch]).permutation(self.source.count)
        scenes = [self.scene(int(number)) for number in order[batch * size :][:size]]
        if self.source.rooms.split == "train":
            random = np.random.default_rng([self.source.seed, epoch, batch])
            scenes = [varied(scene, random) for scene in scenes]
        return default_collate(scenes)

    def scene(self, number: int) -> Tracked:
        path = self.folder / f"{number}.pt"
        if not path.exists():
            _save(path, track(self.source, number, self.front_end))
        return _load(path)


def track(source: Scenes, number: int, front_end: FrontEnd) -> Tracked:
    """Scene `number` of the source's split, as the front end's layer follows it in a stream."""
    random = np.random.default_rng([source.seed, SPLITS.index(source.rooms.split), number])
    conditions, stages = source.mixer.conditions, stages_of(front_end)
    assert conditions.seconds is not None
    channels = int(random.integers(*conditions.channels, endpoint=True))
    room = source.draw_room(conditions.distant, channels, random)
    compose, shift = _draw(_KINDS, random), _draw(_SHIFTS, random)
    scene = compose(source.mixer, room, round(RATE * conditions.seconds[1]), random)
    clip = None if scene.enrollment is None else stages.analyze(scene.enrollment, None)
    tracker, memory, splits = Tracker(front_end.layer, keep=scene.keep), None, []
    steering = tracker.steering(clip)
    with torch.no_grad():
        for frames in stages.analyze(scene.mixture, None).split(shift, -1):
            split, memory = tracker(frames, memory, steering)
            splits.append(split)
    joined = Split(*(torch.cat(parts, -1)[0] for parts in zip(*splits, strict=True)))
    return Tracked(joined, torch.tensor(tracker.goal(steering)), torch.tensor(shift), scene.target)


def varied(tracked: Tracked, random: np.random.Generator) -> Tracked:
    """As other equipment would give it. No stage of the tracker minds the level of a bin much."""
    (talker, rest, late, level), target = tracked.split, tracked.target
    if random.random() < _ONE_MICROPHONE:
        talker, rest = talker + rest, torch.zeros_like(rest)
    decibels = random.uniform(-_COLOUR_DB, _COLOUR_DB, len(_COLOUR_HERTZ))
    highest = random.choice(_CUTOFFS_HERTZ) if random.random() < _NARROW else RATE / 2

    def gains(count: int) -> Tensor:
        hertz = np.linspace(0, RATE / 2, count)
        curve = 10 ** (np.interp(hertz, _COLOUR_HERTZ, decibels) / 20) * (hertz <= highest)
        return torch.from_numpy(curve).float()

    spectrum = torch.fft.rfft(target)
    target = torch.fft.irfft(spectrum * gains(len(spectrum)), len(target))
    split = Split(*(x * gains(len(x))[:, None] for x in (talker, rest, late, level)))
    return tracked._replace(split=split, target=target)


def _draw(shares: dict[Any, float], random: np.random.Generator) -> Any:
    return list(shares)[random.choice(len(shares), p=list(shares.values()))]


def _save(path: Path, tracked: Tracked) -> None:
    """In 16 bits, which is exact to 48 dB and halves the 7 MB of a scene."""
    parts = [torch.view_as_real(x) if x.is_complex() else x for x in tracked.split]
    content = io.BytesIO()
    torch.save([[part.bfloat16() for part in parts], *tracked[1:]], content)
    write_atomically(path, content.getvalue())


def _load(path: Path) -> Tracked:
    (*signals, level), *others = torch.load(path, weights_only=True)
    talker, rest, late = (torch.view_as_complex(signal.float()) for signal in signals)
    return Tracked(Split(talker, rest, late, level.float()), *others)
