"""Which of the sources are talkers, and which are noises."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from torchdiva.diarization.mixture import Presence

# A talker has so many voiced frames, about a word's worth, on top of this share of the frames that
# they fill. Lower values take babble and noises for talkers, and higher ones lose short remarks.
MIN_VOICED_FRAMES, MIN_VOICED_SHARE = 8, 0.15
# The first voice needs only this share of that, since to find nobody is the worse mistake.
FIRST_VOICE = 0.7
# A source that is so many dB below the first voice also needs this share, less a word's worth. In a
# long recording a machine gathers voiced frames, but what a quiet talker fills is mostly vowels.
FAINT, MIN_FAINT_SHARE = 8, 0.3


@dataclass
class _Evidence:
    """Counts of frames, and the sum of the levels of those that the source fills."""

    voiced: int = 0
    filled: int = 0
    levels: float = 0

    @property
    def level(self) -> float:
        return self.levels / max(self.filled, 1)

    def is_voice(self, first: "_Evidence | None") -> bool:
        needed = MIN_VOICED_FRAMES + MIN_VOICED_SHARE * self.filled
        if first is None:
            return self.voiced >= FIRST_VOICE * needed
        if self.level < first.level - FAINT:
            needed = max(needed, MIN_FAINT_SHARE * self.filled - MIN_VOICED_FRAMES)
        return self.voiced >= needed


def rank_sources(presences: list[Presence]) -> tuple[list[int], list[int]]:
    """The voices and the noises, each with the most voiced first."""
    evidence: defaultdict[int, _Evidence] = defaultdict(_Evidence)
    for presence in presences:
        for row, source in enumerate(presence.sources):
            fills = presence.shares[row] > 0.5
            evidence[source].voiced += int(presence.voiced[row].sum())
            evidence[source].filled += int(fills.sum())
            evidence[source].levels += float(presence.levels[row, fills].sum())
    voices: list[int] = []
    noises: list[int] = []
    for source in sorted(evidence, key=lambda source: -evidence[source].voiced):
        first = evidence[voices[0]] if voices else None
        (voices if evidence[source].is_voice(first) else noises).append(source)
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
