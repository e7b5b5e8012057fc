"""Sound in a shoebox room by the image method, for sources that stand or move."""

import itertools

import numpy as np

SAMPLE_RATE = 16_000

_SIZE = np.array([6.0, 5.0, 3.0])
_WALL_REFLECTION = 0.7
_SPEED_OF_SOUND = 343.0
_MAX_ORDER = 6
_RESPONSE_SAMPLES = 2048
# Arrivals are rounded to this fraction of a sample, or 3 mm of path.
_OVERSAMPLING = 8
_STEP_SAMPLES = 1024
_HALL_RT60, _EARLY_SECONDS = 0.8, 0.03


def record_still(signal: np.ndarray, position: np.ndarray, microphones: np.ndarray) -> np.ndarray:
    """A (time,) `signal` from `position`, as (microphone, time)."""
    return _convolve(signal, _responses(position, microphones))[:, : len(signal)]


def record_moving(signal: np.ndarray, path: np.ndarray, microphones: np.ndarray) -> np.ndarray:
    """The same for a source that is at `path[n]` at sample n, in short overlapping steps."""
    window = np.hanning(2 * _STEP_SAMPLES + 1)[:-1]
    padded = np.pad(signal, (_STEP_SAMPLES, 2 * _STEP_SAMPLES))
    heard = np.zeros((len(microphones), len(padded) + _RESPONSE_SAMPLES))
    for start in range(0, len(signal) + _STEP_SAMPLES, _STEP_SAMPLES):
        responses = _responses(path[min(start, len(path) - 1)], microphones)
        step = _convolve(window * padded[start : start + len(window)], responses)
        heard[:, start : start + step.shape[1]] += step
    return heard[:, _STEP_SAMPLES : _STEP_SAMPLES + len(signal)]


def record_in_a_hall(
    signal: np.ndarray, position: np.ndarray, microphones: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """As `record_still`, with a long tail of decaying noise after the early reflections."""
    seconds = np.arange(int(_HALL_RT60 * SAMPLE_RATE)) / SAMPLE_RATE
    early = _responses(position, microphones)
    responses = np.pad(early, ((0, 0), (0, len(seconds) - early.shape[1])))
    tail = random.standard_normal(responses.shape) * 1e-3 ** (seconds / _HALL_RT60)
    tail *= seconds > _EARLY_SECONDS
    responses += tail * (np.linalg.norm(early) / np.linalg.norm(tail))
    return _convolve(signal, responses)[:, : len(signal)]


def _responses(position: np.ndarray, microphones: np.ndarray) -> np.ndarray:
    """The impulse response from `position` to each microphone, as (microphone, time)."""
    cells = np.array(list(itertools.product(range(-_MAX_ORDER, _MAX_ORDER + 1), repeat=3)))
    images = cells * _SIZE + np.where(cells % 2, _SIZE - position, position)
    distances = np.linalg.norm(images - microphones[:, None], axis=-1)
    gains = _WALL_REFLECTION ** np.abs(cells).sum(axis=1) / distances
    arrivals = np.rint(distances / _SPEED_OF_SOUND * SAMPLE_RATE * _OVERSAMPLING).astype(int)
    length = _RESPONSE_SAMPLES * _OVERSAMPLING
    fine = [
        np.bincount(at, gain, length)[:length] for at, gain in zip(arrivals, gains, strict=True)
    ]
    return np.fft.irfft(np.fft.rfft(fine)[:, : _RESPONSE_SAMPLES // 2 + 1])


def _convolve(signal: np.ndarray, responses: np.ndarray) -> np.ndarray:
    length = len(signal) + responses.shape[1]
    return np.fft.irfft(np.fft.rfft(signal, length) * np.fft.rfft(responses, length), length)
