import math

import pytest
import torch

from torchdiva.io.audio.base import AudioError
from torchdiva.io.audio.resampling import Resampler

RATES = [(48_000, 16_000), (44_100, 16_000), (8_000, 22_050), (96_000, 8_000)]


def tone(frequency, rate, num_samples):
    return torch.sin(2 * math.pi * frequency / rate * torch.arange(num_samples).double()).float()


def resample(signal, old, new, start=0, stop=None):
    resampler = Resampler(old, new, len(signal))
    return resampler.read(lambda a, b: signal[None, a:b], start, stop or resampler.num_samples)[0]


@pytest.mark.parametrize(("old", "new"), RATES)
@pytest.mark.wide
def test_a_tone_keeps_its_pitch_phase_and_duration(old, new):
    result = resample(tone(1000, old, old // 2), old, new)
    assert len(result) == new // 2
    expected = tone(1000, new, new // 2)
    torch.testing.assert_close(result[200:-200], expected[200:-200], atol=1e-3, rtol=0)


def test_what_the_new_rate_cannot_hold_is_removed():
    assert resample(tone(9000, 48_000, 9600), 48_000, 16_000)[200:-200].abs().max() < 1e-3


@pytest.mark.parametrize(("old", "new"), RATES)
@pytest.mark.wide
def test_stretches_join_into_the_whole(old, new):
    noise = torch.randn(old // 2 + 7, generator=torch.Generator().manual_seed(0))
    stretches = [
        resample(noise, old, new, *edges) for edges in [(0, 999), (999, 2501), (2501, None)]
    ]
    torch.testing.assert_close(torch.cat(stretches), resample(noise, old, new))


def test_a_ratio_that_needs_a_huge_filter_is_refused():
    with pytest.raises(AudioError, match="44101 Hz to 16000 Hz"):
        Resampler(44_101, 16_000, 1000)
