"""Which of the sources are talkers, and which are noises."""

from collections import Counter

import numpy as np

from torchdiva.diarization.mixture import Presence

# A talker has so many voiced frames, about a word's worth, and they are this share of the frames
# that the talker fills. Lower values take noises for talkers, and higher ones lose hoarse voices.
MIN_VOICED_FRAMES, MIN_VOICED_SHARE = 8, 0.2


def rank_sources(presences: list[Presence]) -> tuple[list[int], list[int]]:
    """The talkers and the noises, each with the most voiced first."""
    voiced: Counter[int] = Counter()
    filled: Counter[int] = Counter()
    for presence in presences:
        voiced.update(dict(zip(presence.sources, presence.voiced.sum(1).tolist(), strict=True)))
        frames = (presence.shares > 0.5).sum(1).tolist()
        filled.update(dict(zip(presence.sources, frames, strict=True)))
    talkers: list[int] = []
    noises: list[int] = []
    for source, count in voiced.most_common():
        speaks = count >= max(MIN_VOICED_FRAMES, MIN_VOICED_SHARE * filled[source])
        (talkers if speaks else noises).append(source)
    return talkers, noises


def assign_talkers(
    sources: list[int], count: int, labels: np.ndarray, positions: np.ndarray
) -> dict[int, int]:
    """The talker of each source. The first `count` are one each, and the rest join the nearest."""
    centres = np.array([positions[labels == source].mean(0) for source in sources])
    return {
        source: int(np.linalg.norm(centres[:count] - centre, axis=1).argmin())
        for source, centre in zip(sources, centres, strict=True)
    }
