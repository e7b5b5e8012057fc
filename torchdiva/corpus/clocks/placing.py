"""Finding excerpts of one recording in another, by the cross-correlation of their onsets."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from torchdiva.corpus.clocks.parameters import DRIFT, ENVELOPES, EVIDENCE, EXCERPTS, OFFSET
from torchdiva.corpus.clocks.sound import TINY, Sound

_HOP = ENVELOPES.hop_seconds


@dataclass(frozen=True)
class Places:
    """Excerpts that each last `seconds`. The other fields are (excerpt,).

    Attributes:
        starts: Their times in their own recording.
        lags: How much later the other recording has them, near the lag that suits all.
        free_lags: The lags that suit each one best by itself.
        weights: How much happens in them.
        is_alike: Whether the onsets at `lags` are too alike for chance.
        is_found: Whether they are so at the free lag.
    """

    seconds: float
    starts: np.ndarray
    lags: np.ndarray
    free_lags: np.ndarray
    weights: np.ndarray
    is_alike: np.ndarray
    is_found: np.ndarray


def place_excerpts(short: Sound, long: Sound) -> Places:
    starts, length = _choose(short.onsets)
    excerpts = np.stack([short.onsets[:, start : start + length] for start in starts])
    excerpts -= excerpts.mean(-1, keepdims=True)
    lags = np.arange(-short.onsets.shape[1], long.onsets.shape[1])
    likeness = _correlate(excerpts, starts, long.onsets, lags)

    # Under drift the excerpts lag differently, so each votes for all lags within reach of its own.
    reach = round((DRIFT.max_drift * short.seconds + OFFSET.far_seconds) / _HOP)
    votes = sum(ndimage.maximum_filter1d(row.clip(min=0) ** 2, reach | 1) for row in likeness)
    near = np.flatnonzero(abs(lags - lags[np.argmax(votes)]) <= reach)
    enough = EVIDENCE.likeness / np.sqrt(length * _HOP)
    return Places(
        seconds=length * _HOP,
        starts=starts * _HOP,
        lags=lags[near[likeness[:, near].argmax(1)]] * _HOP,
        free_lags=lags[likeness.argmax(1)] * _HOP,
        weights=(excerpts**2).sum((1, 2)),
        is_alike=likeness[:, near].max(1) > enough,
        is_found=likeness.max(1) > enough,
    )


def _choose(onsets: np.ndarray) -> tuple[np.ndarray, int]:
    """Their starts and length. They cover a short recording, and the liveliest of a long one."""
    total, length = onsets.shape[1], round(EXCERPTS.seconds / _HOP)
    if (count := -(-total // length)) <= EXCERPTS.max_count:
        return np.arange(count) * (total // count), total // count
    liveliness = _running_sum((onsets**2).sum(0), length)
    parts = np.array_split(np.arange(total), EXCERPTS.max_count)
    starts = [part[0] + liveliness[part[0] : part[-1] - length + 2].argmax() for part in parts]
    return np.array(starts), length


def _correlate(
    excerpts: np.ndarray, starts: np.ndarray, onsets: np.ndarray, lags: np.ndarray
) -> np.ndarray:
    """(excerpt, lag): the correlation coefficient of each with the onsets so much later."""
    length = excerpts.shape[-1]
    padded = np.pad(onsets, ((0, 0), (length, length)))
    energy = (_running_sum(padded**2, length) - _running_sum(padded, length) ** 2 / length).sum(0)
    spread = np.sqrt(energy.clip(min=ENVELOPES.lowest_floor * energy.max() + TINY))
    size = fft.next_fast_len(padded.shape[1], real=True)
    spectrum = fft.rfft(padded, size)
    likeness = np.zeros((len(excerpts), len(lags)), np.float32)
    for row, excerpt, start in zip(likeness, excerpts, starts, strict=True):
        products = fft.irfft((spectrum * fft.rfft(excerpt, size).conj()).sum(0), size)
        coefficients = products[: len(spread)] / spread / (np.linalg.norm(excerpt) + TINY)
        row[:] = coefficients.take(lags + start + length, mode="clip")
    return likeness


def _running_sum(values: np.ndarray, length: int) -> np.ndarray:
    sums = np.insert(values.cumsum(-1, dtype=float), 0, 0, axis=-1)
    return sums[..., length:] - sums[..., :-length]
