"""Which of the sources are talkers, and which are noises."""

from collections import defaultdict
from dataclasses import astuple, dataclass, replace
from itertools import starmap
from operator import add

import numpy as np
import torch
from torch import Tensor

from torchdiva.diarization.crosstalk import is_echo
from torchdiva.diarization.mixture import Presence
from torchdiva.diarization.parameters import CONVERSATION, LISTENING, TALKERS, TURNS
from torchdiva.diarization.timing import frames, smooth
from torchdiva.diarization.turns import runs
from torchdiva.functional.common.frames import around


@dataclass(frozen=True)
class _Evidence:
    """Counts of frames, and the sum of the levels of those that the source fills."""

    voiced: int = 0
    filled: int = 0
    levels: float = 0

    @staticmethod
    def of(presence: Presence, row: int, when: Tensor | slice = slice(None)) -> "_Evidence":
        fills = presence.shares[row, when] > 0.5
        levels = float(presence.levels[row, when][fills].sum())
        return _Evidence(int(presence.voiced[row, when].sum()), int(fills.sum()), levels)

    def __add__(self, other: "_Evidence") -> "_Evidence":
        return _Evidence(*map(add, astuple(self), astuple(other)))

    @property
    def level(self) -> float:
        return self.levels / max(self.filled, 1)

    def is_voice(self, first: "_Evidence | None", length: int, *, is_hidden: bool) -> bool:
        """In a recording of that `length` in frames. A clip may hold only a few syllables."""
        word = frames(TALKERS.min_voiced_seconds)
        share = TALKERS.min_hidden_share if is_hidden else TALKERS.min_voiced_share
        needed = word + share * self.filled
        if first is None:
            return self.voiced >= TALKERS.first_voice * needed * min(
                length / frames(LISTENING.clip_seconds), 1
            )
        if self.level < first.level - TALKERS.faint_db:
            needed = max(needed, TALKERS.min_faint_share * self.filled - word)
        return self.voiced >= needed

    def is_remark(self, usual: "_Evidence") -> bool:
        """Whether a lone sound from a talker's place is like what they `usual`ly say."""
        is_voiced = self.voiced > TALKERS.first_voice * TALKERS.min_voiced_share * self.filled
        return is_voiced and self.level > usual.level - TALKERS.faint_db


def rank_sources(presences: list[Presence], first_hidden: int) -> tuple[list[int], list[int]]:
    """The voices and the noises, each with the most voiced first.

    Hours of noise from a talker's direction must not outweigh what they say, so a source is also
    judged by the time of conversation alone. Sources from `first_hidden` on have no track.
    """
    always, in_company = _gather(presences), _gather(presences, _conversation(presences))
    length = sum(presence.shares.shape[1] for presence in presences)
    voices: list[int] = []
    noises: list[int] = []
    for source in sorted(always, key=lambda source: -always[source].voiced):
        is_voice = any(
            evidence[source].is_voice(
                evidence[voices[0]] if voices else None, length, is_hidden=source >= first_hidden
            )
            for evidence in (always, in_company)
        )
        if is_voice and source >= first_hidden:
            is_voice = not any(is_echo(presences, source, voice) for voice in voices)
        (voices if is_voice else noises).append(source)
    return voices, noises


def without_empty_room(presences: list[Presence]) -> list[Presence]:
    """Away from all conversation, what comes from a talker's place has to sound like them."""
    conversation = _conversation(presences)
    usual, cleared = _gather(presences, conversation), []
    for presence, is_occupied in zip(presences, conversation, strict=True):
        shares = presence.shares.clone()
        for row, source in enumerate(presence.sources):
            is_heard = smooth(shares[row], frames(TURNS.share_seconds)) > TURNS.min_share
            is_heard = around(is_heard, frames(TURNS.max_pause_seconds / 2)).any(-1)
            for span in starmap(slice, runs(is_heard & ~is_occupied)):
                if usual[source].voiced and not _Evidence.of(presence, row, span).is_remark(
                    usual[source]
                ):
                    shares[row, span] = 0
        cleared.append(replace(presence, shares=shares))
    return cleared


def _conversation(presences: list[Presence]) -> list[Tensor]:
    """For each window, the frames near a sentence: a stretch that is too voiced for a noise."""
    reach = frames(CONVERSATION.sentence_seconds / 2)
    sentences = []
    for presence in presences:
        voiced, filled = (
            around(x, reach).sum(-1) for x in (presence.voiced, presence.shares > 0.5)
        )
        needed = (CONVERSATION.min_voiced_share * filled).clamp_min(
            frames(CONVERSATION.min_voiced_seconds)
        )
        sentences.append(((voiced >= needed) & presence.voiced).any(0))
    is_near = around(torch.cat(sentences), frames(CONVERSATION.reach_seconds)).any(-1)
    return list(is_near.split([len(window) for window in sentences]))


def _gather(presences: list[Presence], when: list[Tensor] | None = None) -> dict[int, _Evidence]:
    evidence: defaultdict[int, _Evidence] = defaultdict(_Evidence)
    for window, presence in enumerate(presences):
        for row, source in enumerate(presence.sources):
            evidence[source] += _Evidence.of(presence, row, when[window] if when else slice(None))
    return evidence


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
