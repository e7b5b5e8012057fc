"""`StreamingFrontEnd.pretrained` and `load`."""

import io
import pickle
import warnings

import pytest
import torch
from torch.nn.functional import pad

from tests.support import places
from tests.support.calls import cut, play
from tests.support.echo import decibels, in_room
from tests.support.scenes import sdr
from tests.support.signals import noise, relative_error
from tests.support.spoken import RATE, at_array
from torchdiva import FrontEnd, StreamingFrontEnd
from torchdiva.nn.trained import postfilters
from torchdiva.training.losses import likeness

pretrained = StreamingFrontEnd.pretrained
wide = pytest.mark.wide


def talker(number=0, delay=2):
    return at_array(places.voice(number), delay, seed=number)


def in_noise(waveform):
    """With a fan 6 dB below a voice, from a place of its own."""
    return waveform + at_array(noise(waveform.shape[-1], dtype=torch.float32) / 40, -2, seed=9)


def test_it_is_useful_from_the_first_second():
    mixture, voice = in_noise(talker()), places.voice(0)
    output = play(pretrained(), mixture)[0]
    before, after = (likeness(x[:RATE], voice[:RATE]) for x in (mixture[0], output))
    assert after > before + 0.03
    assert abs(decibels(output, voice)) < 2


def test_the_output_does_not_depend_on_chunks_or_on_an_earlier_stream():
    waveform, stream = in_noise(talker())[:, :9001], pretrained()
    whole = play(stream, waveform, [9001])
    assert whole.shape == (1, 9001)
    assert torch.equal(play(stream.train(), waveform, [1, 0, 700, 33]), whole)


@wide
def test_items_of_a_batch_come_out_as_they_do_alone():
    batch = torch.stack([in_noise(talker()), 100 * talker(1)])[..., :12000]
    for together, item in zip(play(pretrained(), batch), batch, strict=True):
        assert relative_error(together, play(pretrained(), item)) < 1e-2


@wide
@pytest.mark.parametrize("rate", [8000, 16000, 44100, 48000])
def test_the_lag_is_at_most_200_ms(rate):
    stream, lag = pretrained(sample_rate=rate), 0
    for chunk in cut(noise(2, rate // 2, dtype=torch.float32), [stream.stft.hop_length // 4]):
        assert lag + chunk.shape[-1] - 1 <= 0.2 * rate
        lag += chunk.shape[-1] - stream(chunk).shape[-1]
    assert stream.flush().shape == (1, lag)


@wide
@pytest.mark.parametrize("scale", [1e-15, 1e15])
def test_the_level_does_not_matter(scale):
    waveform = in_noise(talker())[:, :12000]
    expected = play(pretrained(), waveform)
    assert relative_error(play(pretrained(), scale * waveform) / scale, expected) < 2e-2


@wide
def test_it_stays_with_its_talker_through_a_pause_longer_than_the_window():
    voice, pause = places.voice(0), 3 * places.SAMPLES
    wanted = torch.cat([voice, places.voice(2), torch.zeros(pause), voice])
    rival = torch.cat([places.voice(n) for n in (1, 3) * 3]) / 2.5
    mixture = at_array(wanted, 2) + at_array(rival, -1, seed=1)
    output, back = play(pretrained(), mixture)[0], len(wanted) - len(voice)
    assert decibels(rival[back - RATE * 2 : back], output[back - RATE * 2 : back]) > 15
    assert sdr(voice[:RATE], output[back:][:RATE]) > 10


@wide
def test_it_turns_to_a_louder_talker():
    first, second = talker(1, -1).repeat(1, 2) / 3, pad(talker(), (places.SAMPLES, 0))
    output = play(pretrained(), first + second)[0]
    assert sdr(places.voice(0)[-RATE:], output[-RATE:]) > 12


@wide
def test_keep_all_keeps_the_quieter_of_two_who_take_turns():
    mixture = in_noise(torch.cat([2 * talker(), talker(1, 0)], -1))
    output, voice = play(pretrained(keep="all"), mixture)[0, places.SAMPLES :], places.voice(1)
    assert sdr(voice, output) > sdr(voice, mixture[0, places.SAMPLES :]) + 3
    assert abs(decibels(output, voice)) < 3


@wide
def test_an_enrolment_clip_chooses_the_quieter_talker_even_if_the_rival_begins():
    mixture = torch.cat([2 * talker(3, -1), places.scene()], -1)
    output = play(pretrained(enrollment=1000 * places.enrollment()), mixture)
    before, after = output.chunk(2, -1)
    assert decibels(mixture[0, RATE : places.SAMPLES], before[0, RATE:]) > 15
    assert places.score(after) > 8


@wide
def test_a_tuned_model_chooses_the_quieter_talker(tmp_path):
    places.save_tuned(tmp_path / "tuned.pt", dereverberate=True)
    mixture = torch.cat([talker(2) + 2 * talker(3, -1), places.scene()], -1)
    streams = StreamingFrontEnd.load(tmp_path / "tuned.pt"), pretrained()
    tuned, untuned = (places.score(play(s, mixture)[:, places.SAMPLES :]) for s in streams)
    assert tuned > 5
    assert untuned < 0


@wide
def test_the_device_is_not_taken_for_the_talker():
    played = torch.cat([places.voice(1), places.voice(3)])
    user = pad(talker(), (places.SAMPLES, 0))
    recording = torch.cat([played[None], user + 3 * in_room(played, 0, rate=RATE)])
    output = play(pretrained(loopback=[0]), recording)[:, places.SAMPLES :]
    assert places.score(output) > 8


@wide
@pytest.mark.parametrize("keep", ["one", "all"])
def test_it_goes_on_after_silence_nan_and_the_loss_of_its_reference(keep):
    mixture = in_noise(talker().repeat(1, 2))
    mixture[:, :4000], mixture[1, 9000], mixture[0, 12000] = 0, torch.nan, torch.inf
    mixture[0, 20000:] = 0
    output = play(pretrained(keep=keep), mixture)[0]
    assert output.isfinite().all()
    assert not output[:3000].any()
    assert sdr(places.voice(0)[-RATE:], output[-RATE:]) > 8


@wide
def test_memory_is_constant_and_a_stream_can_be_pickled():
    stream, chunk = pretrained(loopback=[2]), noise(3, 13 * 192, dtype=torch.float32)
    sizes = [(stream(chunk.roll(n, -1)), len(pickle.dumps(stream)))[1] for n in range(40)]
    assert max(sizes[33:]) < 1.001 * max(sizes[26:33])
    assert torch.equal(pickle.loads(pickle.dumps(stream))(chunk), stream(chunk))


def test_a_file_may_hold_a_postfilter(tmp_path):
    postfilter = postfilters.load("pretrained")
    postfilter.gain_floor = 0.5
    stored = postfilters.describe(postfilter)
    torch.save({postfilters.KEY: stored}, tmp_path / "own.pt")
    assert StreamingFrontEnd.load(tmp_path / "own.pt").online.postfilter.gain_floor == 0.5
    torch.save({postfilters.KEY: stored | {"format_version": 99}}, tmp_path / "new.pt")
    with pytest.raises(ValueError, match="Upgrade torchdiva"):
        StreamingFrontEnd.load(tmp_path / "new.pt")


def test_a_state_dict_has_both_networks_and_loading_draws_no_random_numbers():
    before, saved = torch.random.get_rng_state(), io.BytesIO()
    torch.save(pretrained().state_dict(), saved)
    assert torch.equal(torch.random.get_rng_state(), before)
    saved.seek(0)
    assert {name.split(".")[1] for name in torch.load(saved)} == {"tracker", "postfilter"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dereverberate": False}, "does not dereverberate"),
        ({"dereverberate": True, "num_sources": 2}, "num_sources=2"),
        ({"dereverberate": True, "scaling": "images"}, "scaling='images'"),
    ],
)
def test_a_model_that_cannot_stream_is_refused(options, message, tmp_path):
    FrontEnd.pretrained(**options).save(tmp_path / "model.pt")
    with pytest.raises(ValueError, match=message):
        StreamingFrontEnd.load(tmp_path / "model.pt")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep": "all", "enrollment": torch.ones(3, 800)}, "no enrollment with keep='all'"),
        ({"enrollment": torch.zeros(3, 800)}, "only silence"),
        ({"enrollment": torch.ones(2, 800)}, "from the same array"),
        ({"loopback": [3]}, "among the 3 channels"),
        ({"ref_channel": 3}, "ref_channel below the 3"),
        ({"keep": "both"}, "keep"),
        ({"latency": 3}, "latency"),
    ],
)
def test_wrong_options_are_refused_by_the_first_chunk(options, message):
    with pytest.raises(ValueError, match=message):
        pretrained(**options)(torch.ones(3, 10))


@pytest.mark.parametrize("make", [pretrained, lambda: StreamingFrontEnd(RATE)])
def test_a_chunk_with_its_channels_last_does_not_pass_in_silence(make):
    with pytest.raises(ValueError, match="channels come last"):
        make()(torch.ones(320, 6))
    with pytest.warns(UserWarning, match="64 channels of 6 samples") as caught:
        make()(torch.ones(64, 6))
    assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        make()(torch.ones(8, 1))
