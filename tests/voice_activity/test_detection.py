"""Finding speech with Silero's weights."""

import sys
from importlib import util

import pytest
import torch
import torchaudio

from tests.support.spoken import RATE, sentence
from torchdiva.voice_activity import silero
from torchdiva.voice_activity.detection import find_speech

# Importing the package would limit torch to one thread.
pytestmark = pytest.mark.skipif(not util.find_spec("silero_vad"), reason="needs the vad extra")


def hiss(seconds):
    return torch.randn(seconds * RATE, generator=torch.Generator().manual_seed(0))


@pytest.mark.filterwarnings("ignore:.*torch.jit.load")
@torch.no_grad()
def test_the_network_gives_what_sileros_own_gives():
    voice, network = sentence(0)[None, : 64 * silero.HOP], silero.pretrained()
    own = torch.jit.load(silero.weights_path().with_name("silero_vad.jit"))
    found = network.decode(network.encode(voice))
    torch.testing.assert_close(found, own.audio_forward(voice, RATE), atol=1e-4, rtol=0)


@pytest.mark.parametrize(("rate", "gain"), [(RATE, 1), (8000, 1e-4), (44_100, 1e3)])
def test_speech_is_found_at_its_time_at_any_rate_and_level(rate, gain):
    signal, starts = 1e-4 * hiss(30), (4, 21)
    for start, level in zip(starts, (1, 0.02), strict=True):
        signal[start * RATE :][: len(sentence(0))] += level * sentence(0)
    found = find_speech(gain * torchaudio.functional.resample(signal, RATE, rate), rate)
    for (span, probability), start in zip(found, starts, strict=True):
        end = start + len(sentence(0)) / RATE
        assert start - 1.5 < span.start / rate < start
        assert end < span.stop / rate < end + 1.5
        assert probability > 0.9


@pytest.mark.parametrize(
    "signal", [1e-4 * hiss(12), hiss(1), torch.zeros(RATE), torch.ones(RATE), torch.zeros(0)]
)
def test_hiss_and_silence_hold_none(signal):
    assert find_speech(signal, RATE) == []


def test_torchs_threads_and_random_numbers_are_left_alone():
    silero.pretrained.cache_clear()
    state = torch.get_rng_state()
    assert find_speech(sentence(0), RATE)
    assert torch.equal(torch.get_rng_state(), state)
    assert "silero_vad" not in sys.modules


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "silero_vad", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[vad\]"'):
        silero.weights_path()
