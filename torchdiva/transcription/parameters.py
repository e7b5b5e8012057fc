"""The tuned numbers of choosing what to recognise, and in which language."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Speech:
    """Whether a stretch is speech, by the probability that the voice activity model gives it."""

    # From here on there is no doubt. Music and barking seldom get so much.
    sure_probability: float = 0.9
    # Whisper judges a doubtful stretch. Where it cannot, so much is enough.
    likely_probability: float = 0.5
    # With its margins, one word lasts up to so long, which is too little for Whisper to judge.
    word_seconds: float = 3.0


@dataclass(frozen=True)
class Language:
    """Whisper's detection of the language."""

    # Whisper is seldom so sure of a wrong language, or of any where nobody speaks.
    sure_probability: float = 0.8
    # Less speech cannot tell a language alone. More is surer, but misses more changes of language.
    min_seconds: float = 5.0
    # So much settles a talker's language.
    enough_seconds: float = 100.0
    # The odds of a language that is not heard elsewhere in the recording, against one that is.
    stranger_odds: float = 0.1


SPEECH, LANGUAGE = Speech(), Language()
