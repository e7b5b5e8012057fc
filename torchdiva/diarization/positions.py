"""From each segment's cues to a position, in radii of the array, or NaN if it has no clear one.

Microphones that are apart tell places by delays. Those in one point, as in an Ambisonic or XY
recorder, tell them by a real mixing vector that is the same at all frequencies.
"""

import math

import numpy as np

from torchdiva.diarization.localization import Cues
from torchdiva.diarization.parameters import CROSSTALK, LEVELS, MUTING, POSITIONS, TRACKING

# This bounds the work of filling in muted channels, in hours of segments.
MAX_DONORS = 1024


def find_positions(cues: Cues) -> tuple[list[int], np.ndarray]:
    """The channels that prove reliable, and (segment, rank, axis): the loudest and the next."""
    channels = _reliable_channels(cues)
    vectors, level_scores = _mixing_vectors(cues)
    scores = _mean_score(cues.of_channels(channels))
    is_clear = np.maximum(scores, level_scores) > POSITIONS.min_score
    needs_delays = scores > np.maximum(LEVELS.outdone * level_scores, POSITIONS.min_score)
    if needs_delays.sum() >= LEVELS.min_outdone * is_clear.sum():
        return channels, _by_delays(cues.of_channels(channels))
    positions = np.concatenate([_by_levels(vectors), _by_small_delays(cues.delays)], 1)
    is_clear &= cues.working[:, cues.working.mean(0) > MUTING.max_muted].all(1)
    positions[~is_clear] = np.nan
    return list(range(vectors.shape[1])), np.stack([positions, np.nan * positions], 1)


def _reliable_channels(cues: Cues) -> list[int]:
    """Without those that only hiss, are reversed, or are muted for a while, but two at least."""
    is_heard = cues.scores.max(1) > POSITIONS.min_score
    scores, working = cues.scores[is_heard], cues.working[is_heard]
    if not len(scores):
        return list(range(scores.shape[1]))
    shares = np.where(working, scores / scores.max(1, keepdims=True), 1)
    reliability, muted = np.quantile(shares, POSITIONS.often, axis=0), 1 - working.mean(0)
    is_steady = (muted <= MUTING.brief) & (reliability >= POSITIONS.min_reliability)
    reliability -= muted > (MUTING.brief if is_steady.sum() >= MUTING.enough else MUTING.max_muted)
    least = min(POSITIONS.min_reliability, np.sort(reliability)[-2])
    return np.flatnonzero(reliability >= least).tolist()


def _mean_score(cues: Cues) -> np.ndarray:
    return (cues.scores * cues.working).sum(1) / cues.working.sum(1).clip(1)


def _by_delays(cues: Cues) -> np.ndarray:
    is_clear = _mean_score(cues) > POSITIONS.min_score
    delays, whole = _centred(cues.delays), cues.working.all(1)
    if not (is_clear & whole).any():
        return np.full((len(delays), 2, delays.shape[1]), np.nan)
    radius = max(np.quantile(delays[is_clear & whole].std(1), 0.75), POSITIONS.min_radius_seconds)
    unit = radius * math.sqrt(delays.shape[1])
    positions = np.where(is_clear[:, None], delays / unit, np.nan)
    donors = positions[is_clear & whole]
    donors = donors[:: 1 + len(donors) // MAX_DONORS]
    for segment in np.flatnonzero(is_clear & ~whole):
        positions[segment] = _filled(positions[segment], cues.working[segment], donors)
    has_second = whole & (cues.second_scores.mean(1) > CROSSTALK.min_score)
    second = np.where(has_second[:, None], _centred(cues.second_delays) / unit, np.nan)
    return np.stack([positions, second], 1)


def _filled(position: np.ndarray, working: np.ndarray, donors: np.ndarray) -> np.ndarray:
    """Muted channels get the delays of the most visited place that the working ones agree with."""
    own = _centred(position[working])
    distances = np.linalg.norm(_centred(donors[:, working]) - own, axis=1)
    votes = np.exp(-np.square(distances / MUTING.blur))
    donors, votes = donors[votes > np.exp(-4)], votes[votes > np.exp(-4)]
    filled = np.zeros_like(position)
    if len(donors):
        together = np.linalg.norm(donors[:, None] - donors, axis=2) < TRACKING.gate
        filled = donors[(votes * (together @ votes)).argmax()].copy()
    filled[working] = own + filled[working].mean()
    return filled


def _mixing_vectors(cues: Cues) -> tuple[np.ndarray, np.ndarray]:
    """Each segment's real unit vector, and how well it fits, on the scale of the delays' scores."""
    gains = [
        np.median(background[working]) if working.any() else 0
        for background, working in zip(cues.backgrounds.T, cues.working.T, strict=True)
    ]
    amplitudes = np.exp(_centred(cues.levels - gains) / 2) * cues.working
    amplitudes /= np.linalg.norm(amplitudes, axis=1, keepdims=True) + np.finfo(np.float32).tiny
    values, vectors = np.linalg.eigh(amplitudes[:, None] * cues.in_phase * amplitudes[:, :, None])
    count = cues.working.sum(1)
    fit = (count * values[:, -1] - values.sum(1)) / (count - 1).clip(1)
    return vectors[:, :, -1], fit


def _by_levels(vectors: np.ndarray) -> np.ndarray:
    """As outer products, since a vector and its negative are the same place."""
    return (vectors[:, None] * vectors[:, :, None]).reshape(len(vectors), -1)


def _by_small_delays(delays: np.ndarray) -> np.ndarray:
    """Capsules are seldom quite in one point. Larger delays are those of echoes."""
    delays = _centred(delays) / POSITIONS.min_radius_seconds
    return delays * (delays.std(1, keepdims=True) < 1) / math.sqrt(delays.shape[1])


def _centred(values: np.ndarray) -> np.ndarray:
    return values - values.mean(-1, keepdims=True)
