"""Late reverberation as a diffuse field, where image sources would be too many to simulate."""

import numpy as np
from numpy.random import Generator
from scipy import fft

from torchdiva.steering import SPEED_OF_SOUND

# The image sources give way to the tail between these times, in seconds.
_HANDOVER = (0.04, 0.06)
# The reverberation time is drawn at these frequencies, as a share of the nominal one.
_FREQUENCIES = (0, 500, 2000, 8000)
_SHORTEST, _LONGEST = (0.8, 0.9, 0.8, 0.45), (1.15, 1.05, 1.0, 0.85)


def with_tails(
    responses: np.ndarray,
    places: np.ndarray,
    microphones: np.ndarray,
    reverberation: float,
    rate: int,
    random: Generator,
) -> np.ndarray:
    """(place, microphone, tap) responses, continued at their own level with decaying noise.

    The noise is as coherent as a diffuse field, between microphones and, by reciprocity, between
    places. So the tail changes gradually as a talker walks.
    """
    taps = responses.shape[-1]
    time, frequency = np.arange(taps) / rate, fft.rfftfreq(taps, 1 / rate)
    white = fft.rfft(random.standard_normal(responses.shape)).transpose(2, 0, 1)
    left, right = _coherence_root(places, frequency), _coherence_root(microphones, frequency)
    field = (left @ white @ right.swapaxes(1, 2)).transpose(1, 2, 0).astype(np.complex64)

    tails = np.zeros_like(responses)
    times = reverberation * random.uniform(_SHORTEST, _LONGEST)
    for seconds, corner in zip(times, np.eye(len(times)), strict=True):
        band = np.interp(frequency, _FREQUENCIES, corner).astype(np.float32)
        tails += fft.irfft(field * band, taps) * 1e-3 ** (time / seconds)

    share = np.interp(time, _HANDOVER, (0, 1))
    both = (share > 0) & (share < 1)
    level = responses[..., both].std() / tails[..., both].std()
    return (np.sqrt(1 - share) * responses + np.sqrt(share) * level * tails).astype(np.float32)


def _coherence_root(points: np.ndarray, frequency: np.ndarray) -> np.ndarray:
    """L, (freq, point, point), such that LLᵀ is the coherence of a diffuse field."""
    distances = np.linalg.norm(points[:, None] - points, axis=-1)
    coherence = np.sinc(2 * frequency[:, None, None] * distances / SPEED_OF_SOUND)
    return np.linalg.cholesky(coherence + 1e-6 * np.eye(len(points)))
