"""Which of the sources are talkers, and which are noises."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from torchdiva.diarization.mixture import Presence
from torchdiva.diarization.parameters import TALKERS
from torchdiva.diarization.timing import frames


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
        word = frames(TALKERS.min_voiced_seconds)
        needed = word + TALKERS.min_voiced_share * self.filled
        if first is None:
            return self.voiced >= TALKERS.first_voice * needed
        if self.level < first.level - TALKERS.faint_db:
            needed = max(needed, TALKERS.min_faint_share * self.filled - word)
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
