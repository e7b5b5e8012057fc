"""Telling apart people who sit so close together that one track follows them both.

A walker passes through the places between two others. Neighbours leave those empty, and the sound
jumps from one to the other and back.
"""

import numpy as np

from torchdiva.diarization import timing
from torchdiva.diarization.parameters import NEIGHBOURS


def split_neighbours(segments: np.ndarray, positions: np.ndarray) -> list[np.ndarray]:
    """The `segments` of one source, in the order of time, as those of each of its seats."""
    turn = timing.segments(NEIGHBOURS.min_turn_seconds)
    if len(segments) < 3 * turn:
        return [segments]
    path = _along_main_axis(positions[segments])
    cut, distance = _emptiest_place(path, turn)
    is_left = path < cut
    jumps = np.abs(np.diff(path))[np.diff(is_left)]
    take_turns = 2 <= len(jumps) <= 2 * min(is_left.sum(), (~is_left).sum()) / turn
    if not (distance and take_turns and np.median(jumps) >= NEIGHBOURS.min_jump * distance):
        return [segments]
    sides = segments[is_left], segments[~is_left]
    return [seat for side in sides for seat in split_neighbours(side, positions)]


def _along_main_axis(points: np.ndarray) -> np.ndarray:
    reach = timing.segments(NEIGHBOURS.median_seconds)
    padded = np.pad(points, ((reach, reach), (0, 0)), "reflect")
    points = np.median(np.lib.stride_tricks.sliding_window_view(padded, 2 * reach + 1, 0), 2)
    return points @ np.linalg.eigh(np.cov(points.T))[1][:, -1]


def _emptiest_place(path: np.ndarray, turn: int) -> tuple[float, float]:
    """Where it is, and the distance between the seats around it, which is zero if none is empty."""
    grid = np.linspace(path.min(), path.max(), 100)
    density = np.exp(-0.5 * np.square((grid[:, None] - path) / NEIGHBOURS.blur)).sum(1)
    seats = np.minimum(np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1])
    cut = int(np.argmax(NEIGHBOURS.empty * seats - density))
    if density[cut] >= NEIGHBOURS.empty * seats[cut] or seats[cut] < turn / 2:
        return grid[cut], 0
    return grid[cut], grid[cut + density[cut:].argmax()] - grid[density[:cut].argmax()]
