"""Word error rates with intervals, and the spelling in which words are compared."""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from torchmetrics.functional.text import word_error_rate

RESAMPLES = 5000


def normalize(text: str, language: str | None = "en") -> str:
    """As Whisper is scored: without case or punctuation, and in English with numbers as digits."""
    return " ".join(_normalizer(language == "en")(text).split())


@cache
def _normalizer(is_english: bool) -> Callable[[str], str]:
    from transformers.models.whisper import english_normalizer

    if is_english:
        return english_normalizer.EnglishTextNormalizer({})
    return english_normalizer.BasicTextNormalizer()


def error_rate(heard: Sequence[str], said: Sequence[str]) -> str:
    """In percent, with a 95% bootstrap interval.

    Scenes with the same transcript are resampled together, since their errors are not independent.
    """
    totals: dict[str, np.ndarray] = {}
    for guess, truth in zip(heard, said, strict=True):
        if not truth.split():
            raise ValueError("Expected a transcript for every utterance, found one without.")
        counts = len(truth.split()) * np.array([float(word_error_rate(guess, truth)), 1])
        totals[truth] = totals.get(truth, 0) + counts
    table = np.stack(list(totals.values()))
    draws = table[np.random.default_rng(0).integers(len(table), size=(RESAMPLES, len(table)))]
    errors, words = draws.sum(1).T
    low, high = np.percentile(100 * errors / words, [2.5, 97.5])
    return f"{100 * table[:, 0].sum() / table[:, 1].sum():.1f} ({low:.1f}–{high:.1f})"
