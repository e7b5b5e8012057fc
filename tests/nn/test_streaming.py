"""Semi-online extraction, on spectra and on audio."""

import copy

import pytest
import torch

from tests.support.calls import cut, play
from tests.support.signals import mixture, noise, relative_error
from torchdiva import FastDIVA, SemiOnline, StreamingFrontEnd
from torchdiva.demo.scene import make_scene

RATE = 4000


def follow(online, spec, sizes):
    outputs, state = [], None
    for chunk in cut(spec, sizes):
        output, state = online(chunk, state)
        outputs.append(output)
    return torch.cat([*outputs, online.flush(state)], -1)


def snr(signal, wanted):
    return -20 * torch.tensor(relative_error(signal, wanted)).log10()


@pytest.fixture(scope="module")
def walk():
    scene = make_scene()
    return scene.mixture[:, :80000], scene.talker[:80000]


@pytest.mark.parametrize("dtype", [torch.complex64, torch.float64], ids=str)
@pytest.mark.wide
def test_spectra_do_not_depend_on_chunks(dtype):
    spec, online = mixture(frames=50, dtype=dtype), SemiOnline(window=24, shift=6, warm_up=10)
    whole = follow(online, spec, [50])
    assert whole.shape == (1, 5, 50)
    assert torch.equal(follow(online, spec, [1, 0, 13]), whole)


@pytest.mark.wide
def test_each_update_is_the_layer_on_the_window_from_the_last_start():
    spec, layer = mixture(frames=40), FastDIVA.published(1, 2, 1)
    first = layer.estimate(spec[..., :30])
    second = layer(spec[..., 10:], init=first.next_init)
    output, _ = SemiOnline(layer, window=30, shift=10, warm_up=30)(spec)
    torch.testing.assert_close(
        output, torch.cat([first.apply(spec[..., :30]), second[..., 20:]], -1)
    )


@pytest.mark.wide
def test_a_state_can_be_used_twice_and_gradients_flow():
    spec, online = mixture(frames=24).requires_grad_(), SemiOnline(window=16, shift=8)
    _, state = online(spec[..., :12])
    outputs = [online(spec[..., 12:], state)[0] for _ in range(2)]
    assert torch.equal(*outputs)
    (gradient,) = torch.autograd.grad(outputs[0].abs().sum(), spec)
    assert gradient.isfinite().all()
    assert gradient[..., 0].any()


@pytest.mark.parametrize("samples", [0, 1, 47, 48, 671, 672, 2049])
@pytest.mark.parametrize("latency", [0.048, 0.2])
@pytest.mark.wide
def test_one_channel_comes_out_as_it_went_in(samples, latency):
    waveform = noise(2, 1, samples, dtype=torch.float32)
    stream = StreamingFrontEnd(RATE, latency=latency)
    output = torch.cat([stream(waveform), stream.flush()], -1)
    torch.testing.assert_close(output, waveform, atol=1e-4, rtol=0)


def test_audio_does_not_depend_on_chunks_or_on_an_earlier_stream():
    waveform, stream = (
        noise(3, 3001, dtype=torch.float32),
        StreamingFrontEnd(RATE, FastDIVA(2, 2, 1)),
    )
    whole = play(stream, waveform, [3001])
    assert whole.shape == (2, 3001)
    assert torch.equal(play(stream, waveform, [1, 0, 700, 33]), whole)


@pytest.mark.parametrize("rate", [8000, 16000, 22050, 44100, 48000])
def test_the_lag_is_at_most_200_ms(rate):
    stream, lag = StreamingFrontEnd(rate), 0
    for chunk in cut(noise(2, rate // 2, dtype=torch.float32), [stream.stft.hop_length // 4]):
        assert lag + chunk.shape[-1] - 1 <= 0.2 * rate
        lag += chunk.shape[-1] - stream(chunk).shape[-1]


@pytest.mark.wide
def test_a_walking_talker_is_extracted_also_after_silence_and_nan(walk):
    waveform, talker = walk
    gap = torch.zeros(6, 64000)
    gap[0, 0] = torch.nan
    output = play(StreamingFrontEnd(16000), torch.cat([waveform[:, :16000], gap, waveform], -1))[0]
    assert not output[76000:78000].any()
    assert snr(output[80000:], talker) > snr(waveform[0], talker) + 5


@pytest.mark.wide
def test_memory_is_constant():
    def held(stream):
        tensors = stream._samples, stream._state.frames, *stream._spectra
        return sum(tensor.untyped_storage().nbytes() for tensor in tensors)

    stream, chunk = StreamingFrontEnd(RATE, window=0.5), noise(2, 13 * 48, dtype=torch.float32)
    sizes = [(stream(chunk.requires_grad_()), held(stream) if i else 0)[1] for i in range(20)]
    assert max(sizes[10:]) == max(sizes[:10])
    assert not stream._state.init.requires_grad
    assert torch.equal(copy.deepcopy(stream)(chunk), stream(chunk))


def test_a_wrong_chunk_is_refused_and_the_stream_goes_on():
    waveform, stream = noise(3, 2000, dtype=torch.float32), StreamingFrontEnd(RATE)
    expected, first = play(stream, waveform), stream(waveform[:, :900])
    with pytest.raises(ValueError, match=r"stream so far.*\(3,\).*found.*\(2,\)"):
        stream(waveform[:2])
    assert torch.equal(torch.cat([first, play(stream, waveform[:, 900:])], -1), expected)


def test_impossible_settings_are_refused():
    with pytest.raises(ValueError, match=r"latency from 0\.048 s"):
        StreamingFrontEnd(16000, latency=0.01)
    with pytest.raises(ValueError, match="window to be at least 8"):
        SemiOnline(window=4, shift=8)
