"""Random rooms from pyroomacoustics, simulated once and kept on disk."""

import io
import os
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from filelock import FileLock
from torch import Tensor

from torchdiva.io.audio.atomic import write_atomically
from torchdiva.training.tails import with_tails

RATE = 16000
MICROPHONES = 8
WAYPOINTS = 21
OTHER_PLACES = 5
SPLITS = ("train", "validation", "test")
# Part of the cache's path: raise it with any change to how rooms are drawn.
_VERSION = 1
# Near rooms are image sources throughout. In distant ones these only lead up to a diffuse tail.
_NEAR_ORDER, _NEAR_TAPS = 20, 6144
_DISTANT_ORDER, _DISTANT_TAPS = 12, 14400
_WALL_CLEARANCE = 0.3


@dataclass(frozen=True)
class Room:
    """Impulse responses, as (place, microphone, tap).

    Attributes:
        walk: From evenly spaced points on an arc around the array.
        others: From places to the side of the arc or opposite it.
        microphones: Their positions in metres, (microphone, 3).
        waypoints: Those of the walk, (place, 3).
    """

    walk: Tensor
    others: Tensor
    microphones: Tensor
    waypoints: Tensor

    def with_microphones(self, chosen: list[int]) -> "Room":
        walk, others = self.walk[:, chosen], self.others[:, chosen]
        return Room(walk, others, self.microphones[chosen], self.waypoints)


class Plan(NamedTuple):
    """A room's size and RT60, and the positions in it. All lengths are in metres."""

    size: np.ndarray
    reverberation: float
    microphones: np.ndarray
    places: np.ndarray


class RoomBank:
    """The rooms of one split. Each has a seed of its own, so no two splits share a room.

    The talker is 0.5 to 1.2 m away, and the RT60 0.18 to 0.5 s. In `distant` rooms they reach 4 m
    and 0.9 s.
    """

    def __init__(
        self, split: str, count: int, cache: Path | None = None, *, distant: bool = False
    ) -> None:
        if count < 1:
            raise ValueError(f"Expected at least one room for {split}, found {count}.")
        self.split, self.count, self.distant = split, count, distant
        kind = "distant-rooms" if distant else "rooms"
        self._folder = (cache or default_cache()) / f"{kind}-v{_VERSION}" / split

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, index: int) -> Room:
        responses = torch.from_numpy(np.load(self._prepared(index), mmap_mode="c"))
        plan = self._plan(index)
        positions = torch.from_numpy(plan.microphones), torch.from_numpy(plan.places[:WAYPOINTS])
        return Room(responses[:WAYPOINTS], responses[WAYPOINTS:], *positions)

    def prepare(self) -> None:
        """Simulate the rooms that are not on disk yet."""
        for index in range(self.count):
            self._prepared(index)

    def _prepared(self, index: int) -> Path:
        if not 0 <= index < self.count:
            raise IndexError(f"Expected a room below {self.count}, found {index}.")
        path = self._folder / f"{index}.npy"
        if not path.exists():
            self._folder.mkdir(parents=True, exist_ok=True)
            with FileLock(path.with_suffix(".lock")):
                if not path.exists():
                    content = io.BytesIO()
                    np.save(content, self._simulate(index))
                    write_atomically(path, content.getvalue())
        return path

    def _plan(self, index: int) -> Plan:
        seed = [SPLITS.index(self.split), index, *[1] * self.distant]
        plan = (_plan_distant if self.distant else _plan_near)(np.random.default_rng(seed))
        return plan._replace(places=plan.places.clip(_WALL_CLEARANCE, plan.size - _WALL_CLEARANCE))

    def _simulate(self, index: int) -> np.ndarray:
        plan = self._plan(index)
        if not self.distant:
            return _image_sources(plan, _NEAR_ORDER, _NEAR_TAPS)
        return distant_responses(plan, np.random.default_rng([SPLITS.index(self.split), index, 2]))


def distant_responses(plan: Plan, random: np.random.Generator) -> np.ndarray:
    """(place, microphone, tap): image sources that lead up to a diffuse tail."""
    early = _image_sources(plan, _DISTANT_ORDER, _DISTANT_TAPS)
    return with_tails(early, plan.places, plan.microphones, plan.reverberation, RATE, random)


def default_cache() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "torchdiva"


def _plan_near(random: np.random.Generator) -> Plan:
    size, reverberation = random.uniform([4, 4, 2.4], [9, 7, 3.4]), random.uniform(0.18, 0.5)
    centre = np.array([*size[:2] * random.uniform(0.42, 0.58, 2), random.uniform(0.8, 1.4)])
    microphones = centre + _array(random)
    facing, arc = random.uniform(0, 2 * np.pi), np.radians(random.uniform(30, 80))
    distance = random.uniform(0.5, 1.2)
    walk = _walk(facing, arc, distance, random)
    others = _polar(
        _away_from(facing, random),
        distance + random.uniform(0.3, 1.3, OTHER_PLACES),
        random.uniform(-0.5, 0.8, OTHER_PLACES),
    )
    return Plan(size, reverberation, microphones, centre + np.concatenate([walk, others]))


def _plan_distant(random: np.random.Generator) -> Plan:
    distance, reverberation = random.triangular(0.5, 1.5, 4), random.uniform(0.2, 0.9)
    facing, arc = random.uniform(0, 2 * np.pi), np.radians(random.uniform(20, 70))
    walk = _walk(facing, arc, distance, random)
    others = _polar(
        _away_from(facing, random),
        random.uniform(max(0.8 * distance, 1), distance + 1.5, OTHER_PLACES),
        random.uniform(-0.5, 0.8, OTHER_PLACES),
    )
    # The walls stand around the array and the walk, and other places are pushed inside them.
    low = np.minimum(walk.min(0), 0) - random.uniform([1, 1, 0.8], [3.5, 3, 1.4])
    high = np.maximum(walk.max(0), 0) + random.uniform([1, 1, 1.2], [3.5, 3, 2])
    return Plan(
        high - low, reverberation, _array(random) - low, np.concatenate([walk, others]) - low
    )


def _image_sources(plan: Plan, max_order: int, taps: int) -> np.ndarray:
    import pyroomacoustics

    absorption, order = pyroomacoustics.inverse_sabine(plan.reverberation, plan.size)
    walls, order = pyroomacoustics.Material(absorption), min(order, max_order)
    room = pyroomacoustics.ShoeBox(plan.size, RATE, materials=walls, max_order=order)
    room.add_microphone_array(plan.microphones.T)
    for place in plan.places:
        room.add_source(place)
    room.compute_rir()
    responses = np.zeros((len(plan.places), len(plan.microphones), taps), np.float32)
    for microphone, heard in enumerate(room.rir):
        for place, response in enumerate(heard):
            responses[place, microphone, : len(response)] = response[:taps]
    return responses


def _array(random: np.random.Generator) -> np.ndarray:
    """A circle, a line or a cloud, 8 to 28 cm across."""
    radius, turn = random.uniform(0.04, 0.14), random.uniform(0, 2 * np.pi)
    shape = random.choice(["circle", "line", "cloud"], p=[0.5, 0.25, 0.25])
    if shape == "circle":
        return _polar(turn + np.linspace(0, 2 * np.pi, MICROPHONES, endpoint=False), radius, 0)
    if shape == "line":
        return _polar(turn, radius * np.linspace(-1, 1, MICROPHONES), 0)
    return radius * random.uniform([-1, -1, -0.3], [1, 1, 0.3], (MICROPHONES, 3))


def _walk(facing: float, arc: float, distance: float, random: np.random.Generator) -> np.ndarray:
    azimuths = facing + arc * np.linspace(-0.5, 0.5, WAYPOINTS)
    return _polar(azimuths, distance, random.uniform(0, 0.5))


def _away_from(facing: float, random: np.random.Generator) -> np.ndarray:
    return facing + np.pi + random.uniform(-2.1, 2.1, OTHER_PLACES)


def _polar(
    azimuth: np.ndarray | float, radius: np.ndarray | float, height: np.ndarray | float
) -> np.ndarray:
    parts = radius * np.cos(azimuth), radius * np.sin(azimuth), height
    return np.stack(np.broadcast_arrays(*parts), -1)
