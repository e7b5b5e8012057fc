import pytest
import torch

from tests.support.echo import RATE, decibels, hiss, in_room, sound
from tests.support.signals import relative_error
from torchdiva.functional.echo import online
from torchdiva.kernels import backend
from torchdiva.nn.stft import STFT

stft = STFT(RATE * 12 // 1000)
PLAYED = sound(8, seed=0)
ECHO = in_room(PLAYED, seed=1)
TALKER = 0.5 * in_room(sound(8, seed=2), seed=3)
HISS = hiss(ECHO)
TIME = torch.arange(len(PLAYED)) / RATE


def advance(x, z, size=13):
    memory, outputs = None, []
    for parts in zip(x.split(size, -1), z.split(size, -1), strict=True):
        output, memory = online.advance(*parts, memory)
        outputs.append(output)
    return torch.cat(outputs, -1), memory


def cancel(microphones, played, size=13):
    y, _ = advance(stft(microphones)[None], stft(torch.atleast_2d(played))[None], size)
    return stft.inverse(y[0], microphones.shape[-1])


@pytest.mark.parametrize(
    "played",
    [PLAYED, PLAYED.roll(-RATE // 10), PLAYED.expand(2, -1), torch.stack([0 * PLAYED, PLAYED])],
    ids=["mono", "early", "two alike", "one of two silent"],
)
def test_the_echo_falls_by_30_db_and_the_talker_stays(played):
    near = HISS + TALKER * (TIME > 5)
    left = cancel(near + ECHO, played) - near
    assert decibels(ECHO, left, 2, 5) > 30
    assert decibels(ECHO, left, 5, 7.8) > 30


@pytest.mark.parametrize(
    "played", [PLAYED + hiss(PLAYED, 0.01), PLAYED.roll(RATE // 125)], ids=["noisy", "late"]
)
def test_a_poor_loopback_still_helps(played):
    assert decibels(ECHO, cancel(HISS + ECHO, played) - HISS, 2) > 20


def test_stereo():
    other = sound(8, seed=7)
    echo = ECHO + in_room(other, seed=8)
    assert decibels(echo, cancel(HISS + echo, torch.stack([PLAYED, other])) - HISS, 4) > 30


def test_it_learns_during_double_talk():
    assert decibels(ECHO, cancel(TALKER + ECHO, PLAYED) - TALKER, 4) > 20


# A single frame has no later ones to agree with.
@pytest.mark.parametrize(("size", "left"), [(1, 0.1), (5, 0.03), (40, 0.03)])
def test_any_number_of_frames_at_a_time_in_constant_memory(size, left):
    x, z = stft(HISS + ECHO)[None, ..., :320], stft(PLAYED[None])[None, ..., :320]
    y, memory = advance(x, z, size)
    assert y[..., 170:].norm() < left * x[..., 170:].norm()
    assert memory.played.shape[-1] < 60
    assert memory.waiting.shape[-1] < 13


def test_a_silent_loopback_changes_nothing():
    x = stft(TALKER)[None]
    assert torch.equal(advance(x, 0 * x[:, :1])[0], x)


def test_a_loopback_with_only_its_own_noise_leaves_the_talker():
    assert decibels(TALKER, cancel(TALKER, hiss(PLAYED)) - TALKER) > 25


@pytest.mark.parametrize("noise", [0, 1e-3])
def test_the_path_outlasts_a_long_pause(noise):
    pause = torch.zeros(30 * RATE)
    played = torch.cat([PLAYED[: 4 * RATE], pause, PLAYED[4 * RATE :]])
    echo = in_room(played, seed=1)
    near = hiss(echo, 1e-4)
    left = cancel(near + echo, played + hiss(played, noise, seed=9)) - near
    assert decibels(echo, left, 34, 34.5) > 25


@pytest.mark.parametrize("later", [in_room(PLAYED, seed=4), 2 * ECHO], ids=["moved", "louder"])
def test_it_follows_a_changed_path(later):
    echo = torch.where(TIME < 4, ECHO, later)
    left = cancel(HISS + echo, PLAYED) - HISS
    assert decibels(echo, left, 4, 5) > 0
    assert decibels(echo, left, 6) > 30


@pytest.mark.parametrize("fault", [torch.nan, torch.inf, 1e12, 1e37])
@pytest.mark.parametrize("channel", [1, 3], ids=["microphone", "loopback"])
def test_it_recovers_from_a_fault(fault, channel):
    both = torch.cat([HISS + ECHO, PLAYED[None]])
    both[channel, 3 * RATE] = fault
    left = cancel(both[:3], both[3:]) - HISS
    assert decibels(ECHO, left, 6) > 30
    assert left[0].isfinite().all()


def test_a_muted_microphone_stays_silent_and_is_not_learnt():
    y = cancel((HISS + ECHO) * ((TIME < 3) | (TIME > 6)), PLAYED)
    assert not y[:, round(3.1 * RATE) : round(5.9 * RATE)].any()
    assert decibels(ECHO, y - HISS, 6.1, 6.6) > 30


@pytest.mark.parametrize(("heard", "played"), [(1e-25, 1e-25), (1e25, 1e25), (1e-5, 1), (1, 1e-5)])
def test_any_level(heard, played):
    assert decibels(ECHO, cancel(heard * (HISS + ECHO), played * PLAYED) / heard - HISS, 2) > 30


@pytest.mark.parametrize("name", ["fused", "plain"])
def test_items_keep_apart(name):
    played = torch.stack([PLAYED, PLAYED * ((TIME < 1) | (TIME > 2.5))])[:, None, : 3 * RATE]
    x, z = stft(torch.stack([in_room(p[0], 1) for p in played]) + HISS[:, : 3 * RATE]), stft(played)
    x, z = x.cdouble(), z.cdouble()
    with backend.running(name, x.device):
        together = advance(x, z)[0]
    assert relative_error(together[1:], advance(x[1:], z[1:])[0]) < 1e-6
