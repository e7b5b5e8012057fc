"""The benchmark of meetings runs, and its baseline is a real one."""

import numpy as np
import pytest
import torch

from recipes.benchmarks import meetings
from recipes.benchmarks.meeting_scenes import Meeting, Turn
from tests.support.recordings import RATE, at_microphones, speech

pytestmark = pytest.mark.wide


def test_both_systems_beat_the_microphone_with_wrong_boundaries(capsys):
    samples, turns = 1e-3 * np.random.default_rng(0).standard_normal((4 * RATE, 3)), []
    for talker, (start, delay) in enumerate([(0, 2), (RATE, -3)]):
        dry = 0.05 * speech()[6 * RATE * talker :][: 3 * RATE]
        turns.append(Turn(talker, start, start + len(dry), dry, ""))
        samples[start : start + len(dry)] += at_microphones(dry, delay, 3)
    meeting = Meeting(torch.tensor(samples.T).float(), turns)
    meetings.compare([meeting], ["microphone", "GSS", "torchdiva"], 0.1, None)
    microphone, *systems = (float(row.split()[2]) for row in capsys.readouterr().out.splitlines())
    assert min(systems) > microphone + 5
