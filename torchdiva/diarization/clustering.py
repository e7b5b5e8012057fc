"""From the positions of the segments to sources: tracks in time, then tracks that share a place.

All of this is small, and runs on the host.
"""

import numpy as np

from torchdiva.diarization.neighbours import split_neighbours
from torchdiva.diarization.parameters import MERGING, TRACKING
from torchdiva.diarization.timing import segments

# The segments of one track or source.
Group = list[int]

# These bound the memory that hours of tracks take.
MAX_LANDMARKS, TRACKS_AT_ONCE = 1024, 500


def cluster(positions: np.ndarray) -> np.ndarray:
    """The source of each segment, or -1."""
    tracks = follow(positions)
    groups = _merge_by_place([track for track in tracks if len(track) > 1], positions)
    labels = _label(groups + [track for track in tracks if len(track) == 1], len(positions))
    _absorb_fragments(labels, positions)
    sources = [np.flatnonzero(labels == label) for label in np.unique(labels[labels >= 0])]
    seats = [seat.tolist() for source in sources for seat in split_neighbours(source, positions)]
    least = min(segments(MERGING.min_seconds), len(positions) // 2)
    return _label([seat for seat in seats if len(seat) >= least], len(positions))


def _label(groups: list[Group], count: int) -> np.ndarray:
    labels = np.full(count, -1)
    for label, group in enumerate(groups):
        labels[group] = label
    return labels


class _OpenTrack:
    """A track that may yet go on."""

    def __init__(self, segment: int, position: np.ndarray) -> None:
        self.segments, self.position, self.velocity = [segment], position, 0 * position

    def accepts(self, segment: int, position: np.ndarray) -> bool:
        """The talker may have stopped, or walked on, or anything in between."""
        half = (segment - self.segments[-1]) * self.velocity / 2
        gate = TRACKING.gate + np.linalg.norm(half)
        return bool(np.linalg.norm(position - self.position - half) < gate)

    def add(self, segment: int, position: np.ndarray) -> None:
        gap = segment - self.segments[-1]
        error = position - self.position - gap * self.velocity
        self.position = position
        self.velocity = self.velocity + TRACKING.velocity_gain * error / gap
        self.segments.append(segment)


def follow(positions: np.ndarray) -> list[Group]:
    """Each segment that has a position continues the longest track that accepts it."""
    tracks: list[_OpenTrack] = []
    alive: list[_OpenTrack] = []
    max_gap = segments(TRACKING.max_gap_seconds)
    for segment in np.flatnonzero(np.isfinite(positions[:, 0])).tolist():
        alive = [track for track in alive if segment - track.segments[-1] <= max_gap]
        if near := [track for track in alive if track.accepts(segment, positions[segment])]:
            max(near, key=lambda track: len(track.segments)).add(segment, positions[segment])
        else:
            tracks.append(_OpenTrack(segment, positions[segment]))
            alive.append(tracks[-1])
    return [track.segments for track in tracks]


def quantize(points: np.ndarray, radius: float, limit: int) -> tuple[np.ndarray, np.ndarray]:
    """Landmarks within `radius` of all points, by farthest-point sampling, and each point's own."""
    landmarks: list[np.ndarray] = []
    nearest, distances = np.zeros(len(points), int), np.full(len(points), np.inf)
    while distances.max() > radius and len(landmarks) < limit:
        landmarks.append(points[distances.argmax()])
        new = np.linalg.norm(points - landmarks[-1], axis=1)
        nearest[new < distances] = len(landmarks) - 1
        distances = np.minimum(distances, new)
    return np.array(landmarks), nearest


def _merge_by_place(tracks: list[Group], positions: np.ndarray) -> list[Group]:
    """Places count by the time spent there, so a stray track does not join two talkers."""
    if not tracks:
        return []
    tracked, cells = np.concatenate(tracks), np.zeros(len(positions), int)
    landmarks, cells[tracked] = quantize(positions[tracked], MERGING.blur / 4, MAX_LANDMARKS)
    kernel = np.exp(-np.square(landmarks[:, None] - landmarks).sum(2) / MERGING.blur**2)
    dwell, end = np.ones(len(positions)), segments(MERGING.end_seconds)
    for track in tracks:
        dwell[track[:end] + track[-end:]] += MERGING.end_weight * len(track)
    groups: list[Group] = []
    for first in range(0, len(tracks), TRACKS_AT_ONCE):
        groups += tracks[first : first + TRACKS_AT_ONCE]
        visits = np.stack([np.bincount(cells[g], dwell[g], len(kernel)) for g in groups])
        groups = _agglomerate(groups, visits @ kernel @ visits.T)
    return groups


def _agglomerate(groups: list[Group], products: np.ndarray) -> list[Group]:
    """Merge the most similar two, by their inner products, while any are similar enough."""
    while True:
        norms = np.sqrt(products.diagonal())
        similarity = np.triu(products / norms / norms[:, None], 1)
        kept, merged = np.unravel_index(similarity.argmax(), similarity.shape)
        if similarity[kept, merged] < MERGING.min_similarity:
            return groups
        groups[kept] = groups[kept] + groups.pop(merged)
        products[kept] += products[merged]
        products[:, kept] += products[:, merged]
        products = np.delete(np.delete(products, merged, 0), merged, 1)


def _absorb_fragments(labels: np.ndarray, positions: np.ndarray) -> None:
    """The smallest go first, and each joins one source only, so that none bridges two talkers."""
    names, counts = np.unique(labels[labels >= 0], return_counts=True)
    gap, reach = segments(MERGING.fragment_seconds), MERGING.fragment_reach
    for label in names[counts.argsort(kind="stable")]:
        own = np.flatnonzero(labels == label)
        around = (own[:, None] + np.arange(-gap, gap + 1)).clip(0, len(labels) - 1)
        distances = np.linalg.norm(positions[around] - positions[own, None], axis=2)
        is_beside = (distances < reach) & (labels[around] != label)
        if is_beside.any(1).mean() >= MERGING.fragment_share:
            closeness = reach - distances[is_beside]
            labels[own] = np.bincount(labels[around][is_beside], closeness).argmax()
