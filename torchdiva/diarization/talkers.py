"""Which of the sources are talkers, and which are noises."""

from collections import Counter

import numpy as np

from torchdiva.diarization.mixture import Presence

# A talker has so many voiced frames, about a word's worth, on top of this share of the frames that
# they fill. Lower values take babble and noises for talkers, and higher ones lose short remarks.
MIN_VOICED_FRAMES, MIN_VOICED_SHARE = 8, 0.15
# The first voice needs only this share of that, since to find nobody is the worse mistake.
FIRST_VOICE = 0.7


def rank_sources(presences: list[Presence]) -> tuple[list[int], list[int]]:
    """The voices and the noises, each with the most voiced first."""
    voiced: Counter[int] = Counter()
    filled: Counter[int] = Counter()
    for presence in presences:
        voiced.update(dict(zip(presence.sources, presence.voiced.sum(1).tolist(), strict=True)))
        frames = (presence.shares > 0.5).sum(1).tolist()
        filled.update(dict(zip(presence.sources, frames, strict=True)))
    voices: list[int] = []
    noises: list[int] = []
    for source, count in voiced.most_common():
        needed = (MIN_VOICED_FRAMES + MIN_VOICED_SHARE * filled[source]) * (
            1 if voices else FIRST_VOICE
        )
        (voices if count >= needed else noises).append(source)
    return voices, noises


def assign_talkers(
    voices: list[int],
    noises: list[int],
    num_talkers: int | None,
    labels: np.ndarray,
    positions: np.ndarray,
) -> dict[int, int]:
    """The talker of each source that has one.

    With too few voices, the most voiced noises make up the number. With too many, each of the
    least heard joins the nearest talker, so that no speech is lost.
    """
    count = num_talkers or len(voices)
    sources = (voices + noises)[: max(count, len(voices))]
    centres = np.array([positions[labels == source].mean(0) for source in sources])
    return {
        source: int(np.linalg.norm(centres[:count] - centre, axis=1).argmin())
        for source, centre in zip(sources, centres, strict=True)
    }
