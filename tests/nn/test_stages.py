"""All ways to run a front end go through the same stages, and its parts behave as modules do."""

import inspect

import pytest
import torch
from torch import nn

from tests.released import surface
from tests.support.signals import mixture, output_and_gradient, relative_error
from torchdiva import WPE, FastDIVA, FrontEnd
from torchdiva.functional.preprocessing import channels
from torchdiva.source_models import Speech

RATE = 4000
every_front_end = pytest.mark.parametrize("is_dry", [False, True], ids=["plain", "dry"])


def waveform():
    """With a dropout, which a second examination would no longer find."""
    x = mixture(3, 1, 2 * RATE, torch.float32)[:, 0]
    x[0, 3000:4500] = 0
    return x


class Layer(FastDIVA):
    def forward(self, spec, lengths=None, mask=None, init=None, *, dry=False):
        return super().forward(spec, lengths, mask, init, dry=dry)


class Prediction(WPE):
    def forward(self, spec, lengths=None):
        return super().forward(spec, lengths)


class Model(Speech):
    pass


class Whole(FrontEnd):
    pass


@every_front_end
@pytest.mark.parametrize("rate", [RATE, 16000])
def test_subclasses_give_the_output_of_their_parents(is_dry, rate):
    parent = FrontEnd(rate, FastDIVA(), dereverberate=is_dry)
    child = Whole(rate, Layer(source_model=Model()), dereverberate=is_dry)
    child.wpe = Prediction()
    assert torch.equal(child(waveform()), parent(waveform()))
    assert torch.equal(child.extract(waveform()).voices, parent.extract(waveform()).voices)


@every_front_end
def test_a_hook_runs_on_every_submodule_and_changes_nothing(is_dry):
    front_end, called = FrontEnd.pretrained(dereverberate=is_dry, sample_rate=RATE), set()
    expected = front_end(waveform())
    parts = {part for part in front_end.modules() if not isinstance(part, nn.ModuleList)}
    for part in parts:
        part.register_forward_hook(lambda module, *_: called.add(module))
    assert torch.equal(front_end(waveform()), expected)
    assert called == parts


@pytest.mark.parametrize("call", [FrontEnd.forward, lambda *x: FrontEnd.extract(*x).voices])
def test_the_layer_gets_what_a_hook_makes_of_the_dry_signal(call):
    front_end = FrontEnd(RATE, dereverberate=True)
    expected = call(front_end, waveform())
    front_end.wpe.register_forward_hook(lambda _, __, dry: -dry)
    assert relative_error(call(front_end, waveform()), -expected) < 1e-4


@pytest.mark.parametrize("options", [{"ref_channel": 2}, {"num_blocks": 3}])
def test_a_layer_with_other_options_examines_for_itself(options):
    class Outer(FastDIVA):
        def forward(self, *given):
            return FastDIVA(**options)(*given)

    expected = FrontEnd(RATE, FastDIVA(**options))(waveform())
    assert torch.equal(FrontEnd(RATE, Outer())(waveform()), expected)


def test_a_layer_that_is_given_another_signal_examines_that(monkeypatch):
    seen, examine = [], channels.examine
    monkeypatch.setattr(channels, "examine", lambda x, *a: seen.append(len(x[0])) or examine(x, *a))
    front_end = FrontEnd(RATE, dereverberate=True)
    front_end.layer.register_forward_pre_hook(lambda _, given: (given[0][1:], *given[1:]))
    front_end(waveform())
    assert seen == [3, 2]


@pytest.mark.wide
@pytest.mark.parametrize("is_hooked", [False, True])
def test_a_compiled_front_end_is_one_operator_unless_a_hook_would_be_lost(is_hooked):
    front_end, graphs = FrontEnd(RATE, FastDIVA(num_iterations=1), dereverberate=True), []
    if is_hooked:
        front_end.wpe.register_forward_hook(lambda _, __, dry: -dry)
    torch.compiler.reset()
    compiled = torch.compile(front_end, fullgraph=True, backend=lambda g, _: graphs.append(g) or g)
    results = (output_and_gradient(run, waveform()) for run in (compiled, front_end))
    assert max(map(relative_error, *results)) < 1e-2
    assert ("torchdiva.extract" in graphs[0].code) != is_hooked


@every_front_end
def test_what_a_strategy_cannot_honour_is_refused(is_dry):
    x, activity = waveform(), torch.ones(1, 2 * RATE, dtype=torch.bool)
    everyone = FrontEnd(RATE, dereverberate=is_dry, keep="all")
    for call in (everyone, everyone.extract):
        with pytest.raises(ValueError, match="activity with keep='all'"):
            call(x, activity=activity)
    with pytest.raises(ValueError, match="no tolerance with activity"):
        FastDIVA().estimate(mixture(), dry=is_dry, activity=activity[:, :120], tolerance=0.1)


def test_no_public_signature_has_a_private_argument():
    for path, value in surface.public_names("torchdiva"):
        if callable(value):
            assert not [x for x in inspect.signature(value).parameters if x[0] == "_"], path
