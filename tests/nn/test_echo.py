"""`loopback=` for whole recordings."""

import io
import pickle

import pytest
import torch

from tests.support import tape
from tests.support.echo import RATE, decibels, hiss, in_room, sound
from tests.support.signals import every_backend, noise, output_and_gradient, relative_error
from torchdiva import FastDIVA, FrontEnd, extract_long
from torchdiva.nn.echo import without_echo
from torchdiva.nn.graphs import keeping, recording

PLAYED = sound(8, seed=0)
ECHO = in_room(PLAYED, seed=1)
TIME = torch.arange(len(PLAYED)) / RATE
TALKER = 0.3 * in_room(sound(8, seed=2), seed=3)
NEAR = hiss(ECHO) + TALKER * (TIME > 4)
BOTH = torch.cat([NEAR + ECHO, PLAYED[None]])


def cancel(microphones, played):
    return without_echo(microphones, torch.atleast_2d(played), None, RATE)


@pytest.mark.parametrize(
    "played",
    [PLAYED, PLAYED.roll(-RATE // 10), PLAYED.roll(RATE // 50), 1e-20 * PLAYED.expand(2, -1)],
    ids=["in time", "early", "late", "two faint ones"],
)
def test_the_echo_falls_by_30_db_and_the_talker_stays(played):
    assert decibels(ECHO, cancel(NEAR + ECHO, played) - NEAR, 0.5, 7.5) > 30


def test_a_path_that_changes_is_followed():
    echo = torch.where(TIME < 3, ECHO, in_room(PLAYED, seed=4))
    left = cancel(hiss(echo) + echo, PLAYED) - hiss(echo)
    assert min(decibels(echo, left, 0, 1.8), decibels(echo, left, 4.2)) > 25


def test_a_loopback_that_plays_nothing_changes_nothing():
    assert torch.equal(cancel(NEAR, 0 * PLAYED), NEAR)
    assert decibels(NEAR, cancel(NEAR, hiss(PLAYED, seed=8)) - NEAR) > 60
    assert torch.equal(
        FrontEnd(RATE, loopback=[3])(torch.cat([NEAR, 0 * NEAR[:1]])), FrontEnd(RATE)(NEAR)
    )


def test_faults_stay_where_they_are():
    both = BOTH.clone()
    both[3, RATE], both[0, 2 * RATE], both[1, 3 * RATE : 3 * RATE + 20] = torch.nan, torch.nan, 0
    y = cancel(both[:3], both[3])
    assert y.isnan().sum() == 1
    assert not y[1, 3 * RATE + 2 : 3 * RATE + 18].any()
    assert decibels(ECHO, y - NEAR, 4) > 30


@pytest.mark.parametrize("options", [{}, {"dereverberate": True}, {"keep": "all"}], ids=str)
def test_the_talker_is_kept_and_not_the_louder_device(options):
    y = FrontEnd(RATE, loopback=[0], **options)(BOTH.roll(1, 0))
    assert decibels(ECHO[0], y, 0, 3.8) > 30
    assert decibels(NEAR[0], y - FrontEnd(RATE, **options)(NEAR), 4) > 10


def test_turns_an_enrollment_and_long_recordings():
    front_end, usual = FrontEnd(RATE, loopback=[3]), FrontEnd(RATE)
    dry, activity = cancel(BOTH[:3], PLAYED), (TIME > 4)[None]
    assert torch.equal(front_end(BOTH, activity=activity), usual(dry, activity=activity))
    clip = BOTH[:, -2 * RATE :]
    expected = usual(dry, enrollment=cancel(clip[:3], clip[3]))
    assert torch.equal(front_end(BOTH, enrollment=clip), expected)
    assert torch.equal(front_end(BOTH, enrollment=clip[:3]), usual(dry, enrollment=clip[:3]))
    with pytest.raises(ValueError, match="from the same array"):
        front_end(BOTH, enrollment=clip[:2])
    y = torch.cat([*extract_long(front_end, BOTH, window=3)], -1)
    assert y.shape == (1, len(PLAYED))
    assert decibels(ECHO[0], y, 0, 3.8) > 30


@every_backend
def test_padding_and_other_items_change_nothing(backend):
    front_end = FrontEnd(RATE, FastDIVA(num_iterations=0, backend=backend), loopback=[3])
    both = torch.cat([BOTH[:3, : 3 * RATE] * (1 + (TIME[: 3 * RATE] > 1.9)), BOTH[3:, : 3 * RATE]])
    batch, lengths = both.double().repeat(4, 1, 1), [3 * RATE, 2 * RATE + 2001, 30, 0]
    for item, length in zip(batch, lengths, strict=True):
        item[:, length:] = torch.nan
    y, gradient = output_and_gradient(front_end, batch, torch.tensor(lengths))
    assert gradient.isfinite().all()
    for n, length in enumerate(lengths[:3]):
        assert relative_error(y[n, :, :length], front_end(batch[n, :, :length])) < 1e-6
        assert not y[n, :, length:].any()


def test_the_gradient_reaches_both_kinds_of_channel():
    def loss(both):
        return (cancel(both[:3], both[3]) * TALKER[:, : 2 * RATE]).sum()

    both = BOTH[:, 3 * RATE : 5 * RATE].double().requires_grad_()
    (gradient,) = torch.autograd.grad(loss(both), both)
    for channel in 0, 3:
        step = torch.zeros_like(both)
        step[channel] = 1e-7 * noise(2 * RATE, dtype=torch.float64)
        expected = (loss(both + step) - loss(both - step)).item() / 2
        assert (gradient * step).sum().item() == pytest.approx(expected, rel=1e-3)


def test_a_model_at_another_rate_and_its_file(tmp_path):
    options = {"sample_rate": 32000, "full_band": True, "loopback": [2]}
    front_end, played = FrontEnd.pretrained(**options), sound(2, 0, 32000)
    echo = in_room(played, 1, mics=2, rate=32000)
    y = front_end(torch.cat([echo + hiss(echo), played[None]]))
    assert decibels(echo[0], y) > 30
    with pytest.warns(UserWarning, match=r"does not store loopback=\[2\]"):
        front_end.save(tmp_path / "model.pt")
    assert "loopback=(2,)" in repr(FrontEnd.load(tmp_path / "model.pt", loopback=[2]))


def test_pickles_with_and_without_it():
    front_end = FrontEnd(RATE, loopback=[3])
    assert pickle.loads(pickle.dumps(front_end)).loopback == (3,)
    del front_end.loopback
    assert pickle.loads(pickle.dumps(front_end))(BOTH[:, :RATE]).shape == (1, RATE)


def test_wrong_channels_are_refused():
    with pytest.raises(TypeError, match=r"such as \[6\]"):
        FrontEnd(RATE, loopback=3)
    with pytest.raises(ValueError, match="loopback among the 4 channels"):
        FrontEnd(RATE, loopback=[4])(BOTH)


@pytest.mark.wide
@pytest.mark.filterwarnings("error:.*CUDA graphs")
@torch.no_grad()
def test_graphs(monkeypatch):
    monkeypatch.setitem(recording.RECORDERS, "cpu", tape.Recorder)
    layer, both = FastDIVA(num_iterations=1, backend="plain"), BOTH[:, 3 * RATE : 5 * RATE]
    front_end = FrontEnd(RATE, layer, cuda_graphs=True)
    for channel in 3, 0:
        front_end.loopback = [channel]
        found = [front_end(both) for _ in range(3)]
        assert len(keeping._kept[front_end].graphs) == 1
        assert relative_error(found[2], FrontEnd(RATE, layer, loopback=[channel])(both)) < 1e-2


@pytest.mark.wide
@pytest.mark.parametrize("dereverberate", [False, True])
def test_compile_and_export(dereverberate):
    layer = FastDIVA(num_iterations=1)
    front_end = FrontEnd(RATE, layer, dereverberate=dereverberate, loopback=[3])
    both, other = BOTH[None, :, 3 * RATE : 6 * RATE].clone(), BOTH[None, :, RATE:].clone()
    compiled = torch.compile(front_end, fullgraph=True, backend="aot_eager")
    assert relative_error(compiled(both), front_end(both)) < 1e-2
    file, shapes = io.BytesIO(), ({2: torch.export.Dim.AUTO},)
    torch.export.save(torch.export.export(front_end, (both,), dynamic_shapes=shapes), file)
    assert relative_error(torch.export.load(file).module()(other), front_end(other)) < 1e-2
