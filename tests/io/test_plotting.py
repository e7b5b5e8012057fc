import math

import pytest
import torch

from torchdiva.io.plotting import Spectrogram


def test_a_tone_shows_at_its_time_frequency_and_level_when_added_in_pieces():
    rate, length = 8000, 8000 * 40
    signal = torch.sin(2 * math.pi * 1000 / rate * torch.arange(length).double())
    signal[: length // 2] = 0
    spectrogram = Spectrogram(rate, length)
    for piece in signal.split(70_000):
        spectrogram.add(piece)
    levels = spectrogram.decibels()
    row, middle = levels[(len(levels) - 1) // 4], levels.shape[1] // 2
    assert row[: middle - 2].max() < -100
    assert row[middle + 2 :].median() == pytest.approx(-6.02, abs=0.01)
