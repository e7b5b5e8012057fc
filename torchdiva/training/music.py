"""Music that is hard to tell from speech, made from any music.

Most tunes are steady and heavy in the bass, and no model takes them for a talker. Those that it
does are sparse, such as drums or a piano alone, so these are made more common here.
"""

import numpy as np
from numpy.random import Generator
from scipy.signal import butter, sosfilt

from torchdiva.training.rooms import RATE

# The sparsest of so many excerpts is taken. More would leave only a few tunes in use.
CANDIDATES = 3
# A loudspeaker plays nothing below a frequency in this range, in hertz.
_LOWEST_TONE = (30, 500)
# The share of excerpts that are cut into notes.
_STACCATO = 0.5
# The ranges of a beat and of a note's decay, in seconds.
_BEAT, _DECAY = (0.1, 0.45), (0.03, 0.4)


def sparse_music(excerpts: list[np.ndarray], random: Generator) -> np.ndarray:
    """One of the excerpts, as a loudspeaker of any size plays it, and perhaps in separate notes."""
    high_pass = butter(2, _log_uniform(_LOWEST_TONE, random), "highpass", fs=RATE, output="sos")
    tune = max((sosfilt(high_pass, excerpt) for excerpt in excerpts), key=_sparseness)
    if random.random() < _STACCATO:
        tune = tune * _notes(len(tune), random)
    return tune.astype(np.float32)


def _sparseness(signal: np.ndarray) -> float:
    return float(signal.std() / (abs(signal).mean() + 1e-10))


def _notes(samples: int, random: Generator) -> np.ndarray:
    """An envelope that is struck on some of the beats, and decays until the next stroke."""
    beat, decay = (RATE * _log_uniform(seconds, random) for seconds in (_BEAT, _DECAY))
    lengths = (beat * random.choice([1, 1, 1, 2, 2, 3, 4], int(samples / beat) + 1)).astype(int) + 1
    notes = [random.uniform(0.3, 1) * np.exp(-np.arange(length) / decay) for length in lengths]
    return np.concatenate(notes)[:samples]


def _log_uniform(limits: tuple[float, float], random: Generator) -> float:
    return float(np.exp(random.uniform(*np.log(limits))))
