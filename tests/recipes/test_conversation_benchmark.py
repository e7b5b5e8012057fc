import numpy as np
import pytest
import torch

from recipes.benchmarks import conversations

pytestmark = pytest.mark.wide


def test_the_error_counts_missed_false_and_confused_speech_whatever_the_order():
    truth = torch.tensor(np.repeat([[1, 1, 0, 0, 0], [0, 1, 1, 1, 0]], 10, 1)).bool()
    found = torch.tensor(np.repeat([[0, 1, 1, 0, 1], [1, 0, 0, 1, 0]], 10, 1)).bool()
    assert conversations.diarization_error(truth, truth.flip(0)) == 0
    assert conversations.diarization_error(truth, found) == 60
    assert conversations.diarization_error(truth, found[:0]) == 100
