"""Word error rates with intervals, and the spelling in which words are compared."""

import unicodedata
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from torchmetrics.functional.text import word_error_rate

_RESAMPLES = 5000
# With fewer different transcripts, as for wake words, they are no sample, and utterances are drawn.
_MIN_TRANSCRIPTS = 10
# These are written without spaces between words, so each character counts as one.
_UNSPACED = {"bo", "ja", "km", "lo", "my", "th", "yue", "zh"}


class Rate(NamedTuple):
    """In percent of the words that were said, with a 95% bootstrap interval."""

    value: float
    low: float
    high: float

    def __str__(self) -> str:
        dash = " to " if self.low < 0 else "–"
        return f"{self.value:.1f} ({self.low:.1f}{dash}{self.high:.1f})"


class Comparison(NamedTuple):
    """Word errors on the same utterances. The `difference` is negative where `after` is better."""

    before: Rate
    after: Rate
    difference: Rate


def normalize(text: str, language: str | None = "en") -> str:
    """Without case or punctuation. English is as Whisper is scored, with numbers as digits."""
    if language == "en":
        return " ".join(_english_normalizer()(text).split())
    # Whisper's own rule for other languages would cut Indic words apart at their vowel signs.
    letters = unicodedata.normalize("NFKC", text).lower()
    words = "".join(" " if unicodedata.category(x)[0] in "PS" else x for x in letters).split()
    return " ".join("".join(words) if language in _UNSPACED else words)


def normalize_as(text: str, said: str, language: str | None) -> str:
    """Where the language is not known, the letters of what was said tell whether it is English."""
    is_ascii = all(letter.isascii() for letter in said if letter.isalpha())
    return normalize(text, language or ("en" if is_ascii else None))


def error_rate(heard: Sequence[str], said: Sequence[str]) -> Rate:
    """Of texts that have been normalised."""
    return _rate(_errors(heard, said), said)


def compare(before: Sequence[str], after: Sequence[str], said: Sequence[str]) -> Comparison:
    """The difference is paired, so its interval is far narrower than those of the two rates."""
    first, second = _errors(before, said), _errors(after, said)
    return Comparison(*(_rate(errors, said) for errors in (first, second, second - first)))


@cache
def _english_normalizer() -> Callable[[str], str]:
    from transformers.models.whisper import english_normalizer

    return english_normalizer.EnglishTextNormalizer({})


def _errors(heard: Sequence[str], said: Sequence[str]) -> np.ndarray:
    """The words of each utterance that were replaced, left out or added."""

    def count(guess: str, truth: str) -> int:
        words = len(truth.split())
        return round(words * float(word_error_rate(guess, truth))) if words else len(guess.split())

    return np.array([count(*pair) for pair in zip(heard, said, strict=True)])


def _rate(errors: np.ndarray, said: Sequence[str]) -> Rate:
    """Utterances with the same transcript are drawn together, as their errors are related."""
    words = np.array([len(text.split()) for text in said])
    if not words.any():
        raise ValueError("Expected transcripts with words to count errors in, found none.")
    places = {text: place for place, text in enumerate(dict.fromkeys(said))}
    if len(places) >= _MIN_TRANSCRIPTS:
        groups = [places[text] for text in said]
        errors, words = np.bincount(groups, errors), np.bincount(groups, words)
    return bootstrap(100 * errors, words)


def bootstrap(totals: np.ndarray, counts: np.ndarray) -> Rate:
    """The ratio of their sums."""
    draws = np.random.default_rng(0).integers(len(counts), size=(_RESAMPLES, len(counts)))
    ratios = totals[draws].sum(1) / counts[draws].sum(1).clip(1)
    low, high = np.percentile(ratios, [2.5, 97.5]).tolist()
    return Rate(float(totals.sum() / counts.sum()), low, high)
