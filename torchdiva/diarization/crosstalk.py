"""Finding those who speak while another does, from the second position of the segments.

Someone who is seldom the loudest leaves no track, or one that passes for a neighbour's fragments.
But one mouth is in one place at a time, so a seat that is heard beside another is its own source.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch.nn.functional import cosine_similarity

from torchdiva.diarization.mixture import Presence
from torchdiva.diarization.parameters import CROSSTALK, TRACKING

# This bounds the memory that hours of segments take.
MAX_CANDIDATES = 512


def add_hidden_sources(labels: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """From the `labels` of the first `positions`, (segment, rank, axis), to those of both."""
    labels = np.stack([labels, np.full_like(labels, -1)], 1)
    for heard in _seats(positions):
        seat = np.median(positions[heard, 1], 0)
        distances = np.linalg.norm(positions - seat, axis=2)
        is_there = distances < TRACKING.gate
        owner = _most_common(labels[is_there[:, 0], 0])
        beside = positions[heard, 0][labels[heard, 0] == owner]
        if owner >= 0 and len(beside) < CROSSTALK.min_shared * len(heard):
            labels[heard, 1] = owner
            continue
        if owner >= 0:
            is_nearer = distances < np.linalg.norm(positions - np.median(beside, 0), axis=2)
            is_there |= is_nearer & (labels == owner)
        labels[is_there & np.isin(labels, (-1, owner))] = labels.max() + 1
    return labels


def is_echo(presences: list[Presence], source: int, other: int) -> bool:
    """Whether their levels rise and fall together, as those of two talkers do not."""
    pairs = [torch.zeros(2, 0, device="cpu")]
    for presence in presences:
        if source in presence.sources and other in presence.sources:
            rows = [presence.sources.index(source), presence.sources.index(other)]
            levels = presence.levels[rows][:, presence.shares[rows].sum(0) > 0.5]
            pairs.append(levels - levels.mean(1, keepdim=True))
    own, others = torch.cat(pairs, 1)
    return bool(cosine_similarity(own, others, dim=0) > CROSSTALK.echo_correlation)


def _seats(positions: np.ndarray) -> Iterator[np.ndarray]:
    """The segments whose second positions agree, with the best attested seat first."""
    first, second = positions.swapaxes(0, 1)
    left = np.flatnonzero(np.linalg.norm(second - first, axis=1) > TRACKING.gate)
    least = max(CROSSTALK.min_segments, CROSSTALK.min_share * np.isfinite(first[:, 0]).sum())
    while len(left):
        candidates = second[left[:: 1 + len(left) // MAX_CANDIDATES]]
        distances = np.stack([np.linalg.norm(second[left] - seat, axis=1) for seat in candidates])
        distances = distances[(distances < CROSSTALK.seat_radius).sum(1).argmax()]
        heard = left[distances < CROSSTALK.seat_radius]
        if len(heard) < least:
            return
        yield heard
        left = left[distances > TRACKING.gate]


def _most_common(labels: np.ndarray) -> int:
    """Of those that are not -1, or else that."""
    return int(np.bincount(labels[labels >= 0] + 1, minlength=1).argmax()) - 1
