"""The tuned numbers of finding speech."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Detection:
    """From the model's probabilities to stretches of speech."""

    # The model hears so much at once. In longer windows it grows deaf to a faint voice.
    window_seconds: float = 5.0
    # Each window is brought to this level, in dB below full scale.
    level_db: float = -24.0
    # A probability is averaged over about a syllable, since a knock can raise a single frame's.
    syllable_seconds: float = 0.13
    # Below this there is no speech. A distant whisper gets little more.
    min_probability: float = 0.05
    # So much is kept before and after, for faint syllables that the model misses.
    margin_seconds: float = 1.0


DETECTION = Detection()
