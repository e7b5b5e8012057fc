"""The example against the real SpeechBrain. It is skipped unless that is installed."""

import pytest
import torch

from tests.support.signals import noise, relative_error
from torchdiva import FrontEnd

WAVEFORM = noise(3, 12000, dtype=torch.float32) / 9


def test_the_speechbrain_example_learns(tmp_path, monkeypatch):
    pytest.importorskip("speechbrain")
    from recipes.speechbrain_example import SpeechBrainFrontEnd, main

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    output = SpeechBrainFrontEnd(FrontEnd(16000))(WAVEFORM.T[None], torch.tensor([0.75]))
    assert relative_error(output[0, :9000].T, FrontEnd(16000)(WAVEFORM[:, :9000])) < 1e-3
    before, after = main()
    assert after < before
