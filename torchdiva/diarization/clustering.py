"""From the positions of the segments to sources: tracks in time, then tracks that share a place.

Distances are in radii of the array, so that 0.1 is about six degrees. All of this is small, and
runs on the host.
"""

import numpy as np

from torchdiva.diarization.neighbours import split_neighbours

# The segments of one track or source.
Group = list[int]

# A track waits so many segments for its talker to go on. Longer, and someone else may be there.
MAX_GAP = 7
# A track takes a segment this far from where it expects one. Wider gates join neighbours.
GATE = 0.3
# How quickly a track's position and velocity follow the segments (an alpha-beta filter).
POSITION_GAIN, VELOCITY_GAIN = 0.6, 0.2
# Tracks are one source if their positions, blurred by so much, have this cosine similarity.
BLUR, MIN_SIMILARITY = 0.3, 0.17
# A seat that was split off may be one that is known already, if it is this similar.
SAME_SEAT = 0.85
# A walker starts a turn where the last one ended, so each of so many segments at a track's ends
# also counts as this share of the track. More would let a stray end join two talkers.
END_SEGMENTS, END_WEIGHT = 2, 0.3
# A fragment is nearly always heard just beside another source, within this reach and time. It is
# that source's echo, or its quick steps. More of either takes a neighbour's remarks for fragments.
FRAGMENT_REACH, FRAGMENT_GAP, FRAGMENT_SHARE = 0.55, 6, 0.6
# Fewer segments than this may agree by chance, or be a knock.
MIN_SEGMENTS = 3
# These bound the memory that hours of tracks take.
MAX_LANDMARKS, TRACKS_AT_ONCE = 1024, 500


def cluster(positions: np.ndarray, tolerance: float) -> np.ndarray:
    """The source of each segment, or -1. A `tolerance` below one tells closer places apart."""
    positions = positions / tolerance
    tracks = follow(positions)
    groups = _merge_by_place(
        [track for track in tracks if len(track) > 1], positions, MIN_SIMILARITY
    )
    labels = _label(groups + [track for track in tracks if len(track) == 1], len(positions))
    _absorb_fragments(labels, positions)
    sources = [np.flatnonzero(labels == label) for label in np.unique(labels[labels >= 0])]
    seats = [seat.tolist() for source in sources for seat in split_neighbours(source, positions)]
    seats = [seat for seat in seats if len(seat) >= MIN_SEGMENTS]
    return _label(_merge_by_place(seats, positions, SAME_SEAT), len(positions))


def _label(groups: list[Group], count: int) -> np.ndarray:
    labels = np.full(count, -1)
    for label, group in enumerate(groups):
        labels[group] = label
    return labels


class _Track:
    def __init__(self, segment: int, position: np.ndarray) -> None:
        self.segments, self.position, self.velocity = [segment], position, 0 * position

    def accepts(self, segment: int, position: np.ndarray) -> bool:
        """The talker may have stopped, or walked on, or anything in between."""
        half = (segment - self.segments[-1]) * self.velocity / 2
        return bool(np.linalg.norm(position - self.position - half) < GATE + np.linalg.norm(half))

    def add(self, segment: int, position: np.ndarray) -> None:
        gap = segment - self.segments[-1]
        error = position - self.position - gap * self.velocity
        self.position = position - (1 - POSITION_GAIN) * error
        self.velocity = self.velocity + VELOCITY_GAIN * error / gap
        self.segments.append(segment)


def follow(positions: np.ndarray) -> list[Group]:
    """Each segment that has a position continues the longest track that accepts it."""
    tracks: list[_Track] = []
    alive: list[_Track] = []
    for segment in np.flatnonzero(np.isfinite(positions[:, 0])).tolist():
        alive = [track for track in alive if segment - track.segments[-1] <= MAX_GAP]
        if near := [track for track in alive if track.accepts(segment, positions[segment])]:
            max(near, key=lambda track: len(track.segments)).add(segment, positions[segment])
        else:
            tracks.append(_Track(segment, positions[segment]))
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


def _merge_by_place(tracks: list[Group], positions: np.ndarray, least: float) -> list[Group]:
    """Places count by the time spent there, so a stray track does not join two talkers."""
    if not tracks:
        return []
    tracked, cells = np.concatenate(tracks), np.zeros(len(positions), int)
    landmarks, cells[tracked] = quantize(positions[tracked], BLUR / 4, MAX_LANDMARKS)
    kernel = np.exp(-np.square(landmarks[:, None] - landmarks).sum(2) / BLUR**2)
    dwell = np.ones(len(positions))
    for track in tracks:
        dwell[track[:END_SEGMENTS] + track[-END_SEGMENTS:]] += END_WEIGHT * len(track)
    groups: list[Group] = []
    for first in range(0, len(tracks), TRACKS_AT_ONCE):
        groups += tracks[first : first + TRACKS_AT_ONCE]
        visits = np.stack([np.bincount(cells[g], dwell[g], len(kernel)) for g in groups])
        groups = _agglomerate(groups, visits @ kernel @ visits.T, least)
    return groups


def _agglomerate(groups: list[Group], products: np.ndarray, least: float) -> list[Group]:
    """Merge the most similar two, by their inner products, down to the `least` similarity."""
    while True:
        norms = np.sqrt(products.diagonal())
        similarity = np.triu(products / norms / norms[:, None], 1)
        kept, merged = np.unravel_index(similarity.argmax(), similarity.shape)
        if similarity[kept, merged] < least:
            return groups
        groups[kept] = groups[kept] + groups.pop(merged)
        products[kept] += products[merged]
        products[:, kept] += products[:, merged]
        products = np.delete(np.delete(products, merged, 0), merged, 1)


def _absorb_fragments(labels: np.ndarray, positions: np.ndarray) -> None:
    """The smallest go first, and each joins one source only, so that none bridges two talkers."""
    names, counts = np.unique(labels[labels >= 0], return_counts=True)
    for label in names[counts.argsort(kind="stable")]:
        own = np.flatnonzero(labels == label)
        around = (own[:, None] + np.arange(-FRAGMENT_GAP, FRAGMENT_GAP + 1)).clip(
            0, len(labels) - 1
        )
        distances = np.linalg.norm(positions[around] - positions[own, None], axis=2)
        is_beside = (distances < FRAGMENT_REACH) & (labels[around] != label)
        if is_beside.any(1).mean() >= FRAGMENT_SHARE:
            closeness = FRAGMENT_REACH - distances[is_beside]
            labels[own] = np.bincount(labels[around][is_beside], closeness).argmax()
