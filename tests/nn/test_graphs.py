"""`cuda_graphs=True`: with CUDA's graphs on a GPU, and with a stand-in for them on a CPU."""

import copy
import pickle

import pytest
import torch
from torch.utils.checkpoint import checkpoint

from tests.support import tape
from tests.support.gpu import DEVICE, assert_close
from tests.support.places import random_pilot
from tests.support.scenes import RATE, talker_in_noise
from tests.support.signals import Network, noise, uniform
from torchdiva import FastDIVA, FrontEnd, extract_long
from torchdiva.nn.graphs import keeping, padding, recording
from torchdiva.source_models import Neural

pytestmark = [pytest.mark.wide, pytest.mark.filterwarnings("error:.*CUDA graphs")]

# The CPU's loops skip work by looking at the data, which a graph cannot.
BACKEND = "plain" if DEVICE == "cpu" else "auto"


@pytest.fixture(autouse=True)
def _graphs_on_any_device(monkeypatch):
    monkeypatch.setitem(recording.RECORDERS, "cpu", tape.Recorder)
    monkeypatch.setattr(padding, "LEAST_SAMPLES", 1024)


def clips(count, samples, start=0):
    x = talker_in_noise()[0][:3]
    return torch.stack([x[:, start + 900 * n :][:, :samples] for n in range(count)]).to(DEVICE)


def trainable(pilot=None):
    """With graphs, and the same weights without them."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        model = Neural(bands=4, width=4, depth=1)
        for network in (model.weigher, model.judge):
            torch.nn.init.normal_(network.exit.weight, std=0.1)
    layer = FastDIVA(num_iterations=2, source_model=model, backend=BACKEND).to(DEVICE)
    return FrontEnd(RATE, layer, pilot=pilot, cuda_graphs=True), FrontEnd(RATE, layer, pilot=pilot)


def graphs_of(front_end):
    return keeping._kept[front_end].graphs


def gradients(loss, front_end, *inputs, **options):
    """For the inputs, and for all weights as one vector."""
    found = torch.autograd.grad(loss, [*inputs, *front_end.parameters()], **options)
    return *found[: len(inputs)], torch.cat([x.flatten() for x in found[len(inputs) :]])[None]


def test_there_are_four_sizes_in_an_octave():
    shapes = {padding.padded_shape(n, 1000 * n) for n in range(33, 65)}
    assert len({items for items, _ in shapes}) == 4
    assert all(n <= padding.padded_shape(n, 1)[0] <= 1.25 * n for n in range(1, 300))


@torch.no_grad()
def test_other_lengths_share_a_graph_and_outputs_survive_the_next_call():
    front_end, usual = trainable()
    calls = [
        (clips(9, 7300),),
        (clips(10, 8000, 50),),
        (clips(9, 7700, 99), [7700, 0, *[5000] * 7]),
    ]
    found = [front_end(*call) for call in calls * 2]
    assert len(graphs_of(front_end)) == 1
    assert_close(found, [usual(*call) for call in calls * 2], 1e-3)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize(
    "kind", ["recommended", "keep all", "turns", "mask and init", "pilot", "full band"]
)
def test_every_kind_of_call_is_replayed(kind, mode):
    layer = FrontEnd.pretrained(dereverberate=True, backend=BACKEND).layer.to(DEVICE)
    options = {"dereverberate": True, "keep": "all" if kind == "keep all" else "one"}
    options["pilot"] = random_pilot().to(DEVICE) if kind == "pilot" else None
    options |= {"layer_rate": RATE // 2, "full_band": True} if kind == "full band" else {}
    front_end, usual = (FrontEnd(RATE, layer, cuda_graphs=on, **options) for on in (True, False))
    for start in (0, 3000, 6000):
        x, bins = clips(1, 11000, start)[0], usual.stft.num_bins
        hints = {
            "turns": {"activity": torch.arange(11000) < torch.tensor([[9000], [start]])},
            "mask and init": {
                "mask": uniform(1, 1, usual.stft.num_frames(11000), seed=start),
                "init": noise(1, bins, 3, seed=start),
            },
        }.get(kind, {})
        hints = {name: hint.to(DEVICE) for name, hint in hints.items()}
        with mode():
            assert_close(front_end(x, **hints), usual(x, **hints), 2e-3)
    assert len(graphs_of(front_end)) == 1


@torch.no_grad()
def test_a_replay_follows_the_enrollment_that_it_is_given():
    front_end, usual = trainable()
    x = clips(2, 6000)
    for seed in range(4):
        clip = noise(3, 3000, dtype=torch.float32, seed=seed).to(DEVICE)
        found = front_end.extract(x, enrollment=clip).voices
        assert_close(found, usual(x, enrollment=clip), 1e-3)
    assert len(graphs_of(front_end)) == 1


@pytest.mark.parametrize("has_pilot", [False, True])
def test_training_sees_updated_weights(has_pilot):
    front_end, usual = trainable(random_pilot().to(DEVICE) if has_pilot else None)
    front_end.layer.num_iterations += has_pilot  # The first two follow the pilot alone.
    optimizer = torch.optim.Adam(front_end.parameters(), 0.03)
    for step in range(4):
        x = clips(9, 5200 + 100 * step, 500 * step)
        expected = gradients(usual(x).square().sum(), usual)
        optimizer.zero_grad()
        front_end(x).square().sum().backward()
        found = torch.cat([weight.grad.flatten() for weight in front_end.parameters()])
        assert_close(found[None], expected, 1e-3)
        optimizer.step()
    assert len(graphs_of(front_end)) == 1


@pytest.mark.parametrize("lengths", [(6000, 6100), (6000, 9000)], ids=["one graph", "two"])
def test_two_calls_before_one_backward_and_a_second_backward(lengths):
    front_end, usual = trainable()
    inputs = [clips(2, samples, samples).requires_grad_() for samples in lengths]

    def loss(module):
        first, second = map(module, inputs)
        with torch.no_grad():
            module(inputs[0].flip(0))
        return first.square().sum() + 3 * second.square().sum()

    expected = gradients(loss(usual), usual, *inputs)
    for _ in range(3):
        total = loss(front_end)
        for _ in range(2):
            assert_close(gradients(total, front_end, *inputs, retain_graph=True), expected, 5e-3)
    assert len(graphs_of(front_end)) == 2 + (lengths[1] == 9000)


def test_a_graph_that_is_recorded_under_autocast_keeps_single_precision():
    (front_end, usual), x = trainable(), clips(1, 4096)
    expected = gradients(1e-3 * usual(x).square().sum(), usual)
    for _ in range(3):
        with torch.autocast(DEVICE, torch.float16):
            output = front_end(x)
        assert_close(gradients(1e-3 * output.square().sum(), front_end), expected, 1e-4)
    assert graphs_of(front_end)


def test_a_step_replays_each_pass_once():
    front_end, _ = trainable()
    for _ in range(2):
        front_end(clips(1, 4000)).sum().backward()
    ((graph, _),), replays = graphs_of(front_end).values(), []
    graph._forward = lambda: replays.append("forward")
    graph._backward = lambda: replays.append("backward")
    front_end(clips(1, 4000)).sum().backward()
    assert replays == ["forward", "backward"]


def test_second_derivatives_and_activation_checkpointing():
    front_end, usual = trainable()
    x = clips(1, 4096).double().requires_grad_()

    def curvature(module):
        (slope,) = torch.autograd.grad(module(x).square().sum(), x, create_graph=True)
        return torch.autograd.grad(slope.square().sum(), x)

    def recomputed(module):
        return gradients(checkpoint(module, x, use_reentrant=False).square().sum(), module, x)

    for measure in (recomputed, curvature) * 2:
        assert_close(measure(front_end), measure(usual), 1e-6)
    assert len(graphs_of(front_end)) == 1


@torch.no_grad()
def test_new_options_and_replaced_weights_are_seen():
    (front_end, usual), x = trainable(), clips(1, 4000)
    state = {name: 1.5 * value for name, value in front_end.state_dict().items()}
    for change in (
        lambda: None,
        lambda: setattr(front_end.layer, "num_iterations", 1),
        lambda: front_end.load_state_dict(state, assign=True),
    ):
        change()
        assert_close([front_end(x) for _ in range(3)], [usual(x)] * 3, 1e-3)


@torch.no_grad()
def test_the_graphs_are_bounded_and_give_way_only_once_they_are_idle(monkeypatch):
    monkeypatch.setattr(keeping, "MAX_GRAPHS", 2)
    monkeypatch.setattr(keeping, "IDLE_CALLS", 4)
    front_end = FrontEnd(RATE, FastDIVA(num_iterations=1), cuda_graphs=True)

    def sizes_after(*calls):
        for count in calls:
            front_end(clips(count, 1024))
        return sorted(key[1][0][0][0] for key in graphs_of(front_end))

    assert sizes_after(1, 2, 3, 1, 2, 3, 1, 2, 3) == [1, 2]
    assert sizes_after(2, 3, 2, 3, 2, 3) == [2, 3]


def test_windows_of_a_long_recording_are_replayed():
    front_end, usual = trainable()
    x = talker_in_noise()[0].to(DEVICE)
    found, expected = (
        torch.cat([*extract_long(one, x, window=2)], -1) for one in (front_end, usual)
    )
    assert_close(found, expected, 1e-3)
    assert graphs_of(front_end)


@pytest.mark.parametrize("fault", ["fails", "differs"])
def test_a_faulty_graph_is_given_up_with_one_warning(monkeypatch, fault):
    class Faulty(recording.RECORDERS[DEVICE]):
        def record(self, job):
            if fault == "fails":
                raise torch.OutOfMemoryError("CUDA out of memory")
            return super().record(lambda: 1.01 * job())

    monkeypatch.setitem(recording.RECORDERS, DEVICE, Faulty)
    (front_end, usual), x = trainable(), clips(1, 4000)
    with torch.no_grad(), pytest.warns(RuntimeWarning, match="without CUDA graphs") as warned:
        assert_close([front_end(x) for _ in range(4)], [usual(x)] * 4, 1e-3)
    assert len(warned) == 1
    assert front_end not in keeping._kept


def test_python_of_the_users_own_runs_in_every_call():
    (hooked, _), x, calls = trainable(), clips(1, 4000), []
    hook = hooked.layer.register_forward_hook(lambda *_: calls.append(1))
    own = FrontEnd(RATE, FastDIVA(source_model=Network()), cuda_graphs=True).to(DEVICE)
    for front_end, part in ((hooked, "layer"), (own, "layer.source_model")):
        with pytest.warns(RuntimeWarning, match=f"since {part} is of another class") as warned:
            assert all(front_end(x).isfinite().all() for _ in range(3))
        assert len(warned) == 1
    assert len(calls) == 3
    hook.remove()
    hooked(x), hooked(x)
    assert graphs_of(hooked)


def test_errors_name_the_callers_own_shapes():
    front_end, x = trainable()[0], clips(2, 3900)
    with pytest.raises(ValueError, match=r"found \(2, 1, 1, 7\)"):
        front_end(x, mask=torch.ones(2, 1, 1, 7, device=DEVICE))
    with pytest.raises(ValueError, match="from 0 to 3900 samples, found 4000"):
        front_end(x, torch.tensor([4000, 1]))


def test_a_front_end_with_graphs_is_copied_and_stored_without_them(tmp_path):
    (front_end, usual), x = trainable(), clips(1, 4000)
    front_end(x), front_end(x)
    front_end.save(tmp_path / "model.pt")
    loaded = FrontEnd.load(tmp_path / "model.pt", cuda_graphs=True).to(DEVICE)
    for other in (copy.deepcopy(front_end), pickle.loads(pickle.dumps(front_end)), loaded):
        assert other.cuda_graphs
        assert_close(other(x), usual(x), 1e-3)
    assert not FrontEnd.load(tmp_path / "model.pt").cuda_graphs
    assert front_end.state_dict().keys() == usual.state_dict().keys()


def test_on_a_cpu_it_changes_nothing(monkeypatch):
    monkeypatch.delitem(recording.RECORDERS, "cpu")
    x = talker_in_noise()[0]
    front_end, usual = (
        FrontEnd.pretrained(sample_rate=RATE, cuda_graphs=on) for on in (True, False)
    )
    assert all(torch.equal(front_end(x), usual(x)) for _ in range(2))
    assert front_end not in keeping._kept
