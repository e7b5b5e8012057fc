"""The language of each talker, from all of that talker's turns together."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator

import torch
from torch import Tensor

from torchdiva.adapters.transformers import Recognizer
from torchdiva.adapters.transformers.phrases import at_usual_level, split_at_pauses
from torchdiva.corpus import Report
from torchdiva.transcription.parameters import LANGUAGE

# The seconds of speech that each language is expected to have.
_Votes = dict[str, float]


def talkers_languages(
    recognizer: Recognizer, turns: list[Report], speech_in: Callable[[Report], list[Tensor]]
) -> dict[str | None, str]:
    """By the name of each who speaks. One who says little leans to the languages of the others."""
    votes = {}
    for talker in dict.fromkeys(turn.talker for turn in turns):
        own = [turn for turn in turns if turn.talker == talker]
        if speech := list(_sample(own, speech_in, recognizer.sample_rate)):
            votes[talker] = _vote(recognizer, torch.cat(speech))
    everyone = _pool(votes.values())
    return {talker: _winner(own, everyone) for talker, own in votes.items()}


def has_clear_language(recognizer: Recognizer, piece: Tensor) -> bool:
    return max(_probabilities(recognizer, piece).values()) >= LANGUAGE.sure_probability


def _sample(
    turns: list[Report], speech_in: Callable[[Report], list[Tensor]], rate: int
) -> Iterator[Tensor]:
    """Enough of a talker's speech, from turns all over the recording."""
    room = round(LANGUAGE.enough_seconds * rate)
    step = math.ceil(sum(turn.duration or 0 for turn in turns) / LANGUAGE.enough_seconds) or 1
    ordered = sorted(turns, key=lambda turn: turn.start or 0)
    for turn in (turn for first in range(step) for turn in ordered[first::step]):
        for piece in speech_in(turn):
            yield at_usual_level(piece)
            if (room := room - len(piece)) <= 0:
                return


def _vote(recognizer: Recognizer, speech: Tensor) -> _Votes:
    rate = recognizer.sample_rate
    parts = (speech[span] for span in split_at_pauses(speech, rate))
    return _pool(
        {code: p * len(part) / rate for code, p in _probabilities(recognizer, part).items()}
        for part in parts
    )


def _pool(votes: Iterable[_Votes]) -> _Votes:
    total = defaultdict[str, float](float)
    for vote in votes:
        for code, seconds in vote.items():
            total[code] += seconds
    return total


def _winner(own: _Votes, everyone: _Votes) -> str:
    if sum(own.values()) >= LANGUAGE.min_seconds:
        return max(own, key=own.__getitem__)
    floor = LANGUAGE.stranger_odds * max(everyone.values())
    return max(own, key=lambda code: own[code] * max(everyone[code], floor))


@torch.no_grad()
def _probabilities(recognizer: Recognizer, piece: Tensor) -> dict[str, float]:
    return recognizer.back_end.language_probabilities(at_usual_level(piece))
