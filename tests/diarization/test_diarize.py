import pytest
import torch

from torchdiva import diarize


def test_silence_has_no_talkers():
    assert diarize(torch.zeros(4, 32000), 16000).shape == (0, 32000)


@pytest.mark.parametrize("gains", [[1], [1, 0, 0], [1, 1], [1, -0.5]])
def test_one_live_channel_is_refused(gains):
    sound = torch.randn(16000, generator=torch.Generator().manual_seed(0))
    with pytest.raises(ValueError, match="two channels or more"):
        diarize(torch.tensor(gains)[:, None] * sound, 16000)
