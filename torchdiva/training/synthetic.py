"""A toy corpus of sung vowels and hiss, so that a recipe can be tried with no data."""

from pathlib import Path

import numpy as np
import torch
from filelock import FileLock

from torchdiva.io.audio.writing import write_audio
from torchdiva.training.rooms import RATE

_FORMANTS = {"AH": (750, 1200), "EE": (280, 2300), "OO": (310, 850), "EH": (550, 1800)}
_PITCHES = (100, 118, 136, 154, 172, 190, 208, 226)
_UTTERANCES = 8


def toy_corpus(cache: Path) -> tuple[Path, Path]:
    """The folders of speech, in LibriSpeech's layout, and of noise. They are written once."""
    folder, random = cache / "toy-v1", np.random.default_rng(0)
    speech, hiss = folder / "speech", folder / "noise" / "hiss.wav"
    folder.mkdir(parents=True, exist_ok=True)
    with FileLock(folder / "lock"):
        if not hiss.exists():  # It is written last.
            for pitch in _PITCHES:
                _write_speaker(speech / str(pitch) / "0", pitch, random)
            _write(hiss, random.standard_normal(10 * RATE))
    return speech, hiss.parent


def _write_speaker(folder: Path, pitch: int, random: np.random.Generator) -> None:
    lines = []
    for number in range(_UTTERANCES):
        name, words = f"{pitch}-0-{number}", random.choice(list(_FORMANTS), random.integers(3, 6))
        vowels = [_vowel(word, pitch * random.uniform(0.9, 1.1), random) for word in words]
        _write(folder / f"{name}.wav", np.concatenate(vowels))
        lines.append(f"{name} {' '.join(words)}\n")
    (folder / f"{pitch}-0.trans.txt").write_text("".join(lines))


def _vowel(word: str, pitch: float, random: np.random.Generator) -> np.ndarray:
    time = np.arange(int(random.uniform(0.15, 0.3) * RATE)) / RATE
    harmonics = np.arange(pitch, 5000, pitch)[:, None]
    gains = sum(1 / (1 + ((harmonics - formant) / 120) ** 2) for formant in _FORMANTS[word])
    sound = (gains * np.sin(2 * np.pi * harmonics * time)).sum(0) * np.hanning(len(time))
    return np.pad(sound, int(random.uniform(0.03, 0.1) * RATE))


def _write(path: Path, signal: np.ndarray) -> None:
    write_audio(path, torch.from_numpy(0.05 * signal[None] / signal.std()).float(), RATE)
