"""Telling apart people who sit so close together that one track follows them both.

A walker passes through the places between two others. Neighbours leave those empty, and the sound
jumps from one to the other and back.
"""

import numpy as np

# In radii: the blur that shows an empty place, and the least distance between two people's mouths.
BLUR, MIN_DISTANCE = 0.03, 0.15
# A place is empty if it has less than this share of the segments of the seat on either side.
EMPTY = 0.15
# Each neighbour speaks for so many segments at a time, on average. Echoes are briefer.
MIN_TURN = 6
# A change of talker covers this share of the distance between the seats at once.
MIN_JUMP = 0.5
# The medians of so many segments are used, which a stray one does not move.
MEDIAN_SEGMENTS = 5


def split_neighbours(segments: np.ndarray, positions: np.ndarray) -> list[np.ndarray]:
    """The `segments` of one source, in the order of time, as those of each of its seats."""
    if len(segments) < 3 * MIN_TURN:
        return [segments]
    path = _along_main_axis(positions[segments])
    cut, distance = _emptiest_place(path)
    is_left = path < cut
    jumps = np.abs(np.diff(path))[np.diff(is_left)]
    take_turns = 2 <= len(jumps) <= 2 * min(is_left.sum(), (~is_left).sum()) / MIN_TURN
    if distance < MIN_DISTANCE or not take_turns or np.median(jumps) < MIN_JUMP * distance:
        return [segments]
    sides = segments[is_left], segments[~is_left]
    return [seat for side in sides for seat in split_neighbours(side, positions)]


def _along_main_axis(points: np.ndarray) -> np.ndarray:
    padded = np.pad(points, ((MEDIAN_SEGMENTS // 2,) * 2, (0, 0)), "reflect")
    points = np.median(np.lib.stride_tricks.sliding_window_view(padded, MEDIAN_SEGMENTS, 0), 2)
    return points @ np.linalg.eigh(np.cov(points.T))[1][:, -1]


def _emptiest_place(path: np.ndarray) -> tuple[float, float]:
    """Where it is, and the distance between the seats around it, which is zero if none is empty."""
    grid = np.linspace(path.min(), path.max(), 100)
    density = np.exp(-0.5 * np.square((grid[:, None] - path) / BLUR)).sum(1)
    seats = np.minimum(np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1])
    cut = int(np.argmax(EMPTY * seats - density))
    if density[cut] >= EMPTY * seats[cut] or seats[cut] < MIN_TURN / 2:
        return grid[cut], 0
    return grid[cut], grid[cut + density[cut:].argmax()] - grid[density[:cut].argmax()]
