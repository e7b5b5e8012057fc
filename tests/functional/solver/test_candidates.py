"""Choosing the talker by comparing two candidates."""

import pytest
import torch
from torch.func import functional_call

from tests.support.signals import (
    bursts,
    every_backend,
    gradients,
    mixture,
    noise,
    output_and_gradient,
    relative_error,
)
from torchdiva import FastDIVA, FrontEnd
from torchdiva.functional.solver import candidates
from torchdiva.source_models import Neural

pytestmark = pytest.mark.wide

BINS, FRAMES = 33, 400


class KnowsSpeech(Neural):
    """Untrained, but for a presence that is the likeness of the output's envelope to a talker's."""

    def __init__(self, talkers, **options):
        super().__init__(bands=4, width=4, **options)
        self.envelopes = talkers.abs().square().mean(1)

    def presence(self, source, rest, context):
        likeness = torch.cosine_similarity(source.mean(2, keepdim=True), self.envelopes, -1)
        gains = likeness.amax(-1)[..., None, None].pow(8).expand_as(source)
        return gains, torch.zeros_like(gains)


def two_sources(level_of_second):
    """At the first microphone, the first source has a level of one."""
    sources = torch.cat([bursts(1, BINS, FRAMES, seed=seed) for seed in (0, 10)])
    matrices = noise(BINS, 3, 2, seed=5)
    matrices[:, 0, 0], matrices[:, 0, 1] = 1, level_of_second
    return sources, torch.einsum("fcs,sfn->cfn", matrices, sources) + 0.01 * noise(3, BINS, FRAMES)


def whom(output, sources):
    errors = [relative_error(output[0] / output.norm(), one / one.norm()) for one in sources]
    assert min(errors) < 0.3
    return errors.index(min(errors))


def layer_for(talkers, **options):
    model = KnowsSpeech(talkers, **{"compares_candidates": True} | options)
    return FastDIVA(num_iterations=10, num_blocks=1, source_model=model, refine=False)


@pytest.mark.parametrize(("level", "louder"), [(0.6, 0), (1.7, 1)])
def test_of_two_talkers_the_louder_is_kept(level, louder):
    sources, spec = two_sources(level)
    assert whom(layer_for(sources)(spec), sources) == louder


def test_speech_is_kept_before_a_louder_sound():
    sources, spec = two_sources(1.7)
    assert whom(layer_for(sources[:1], compares_candidates=False)(spec), sources) == 1
    assert whom(layer_for(sources[:1])(spec), sources) == 0


class HalfFooled(KnowsSpeech):
    """Gives whatever is not the talker a presence of at least `mistaken`, (freq, 1)."""

    def __init__(self, talkers, mistaken):
        super().__init__(talkers, compares_candidates=True)
        self.mistaken = mistaken

    def presence(self, source, rest, context):
        gains, for_rest = super().presence(source, rest, context)
        return gains.maximum(self.mistaken), for_rest


def test_a_loud_sound_that_is_half_taken_for_speech_loses():
    sources, spec = two_sources(3)
    layer = layer_for(sources[:1])
    layer.source_model = HalfFooled(sources[:1], torch.full((BINS, 1), 0.6))
    assert whom(layer(spec), sources) == 0


def test_a_loud_bass_that_is_wholly_taken_for_speech_loses():
    is_bass = (torch.arange(BINS) < 4)[:, None]
    sources, spec = two_sources(torch.where(is_bass[:, 0], 6, 1))
    layer = layer_for(sources[:1])
    layer.source_model = HalfFooled(sources[:1], is_bass.float())
    assert whom(layer(spec)[:, 4:], sources[:, 4:]) == 0


def test_a_start_of_the_callers_own_is_followed():
    sources, spec = two_sources(1.7)
    init = layer_for(sources[:1]).estimate(spec).next_init
    assert whom(layer_for(sources)(spec, init=init), sources) == 0


def test_each_item_of_a_batch_has_its_own_winner():
    (sources, loud), (_, faint) = two_sources(1.7), two_sources(0.6)
    layer = layer_for(sources[:1])
    found = output_and_gradient(layer, torch.stack([loud, faint]))
    for index, spec in enumerate((loud, faint)):
        for batched, alone in zip(found, output_and_gradient(layer, spec), strict=True):
            assert relative_error(batched[index], alone) < 1e-2
    assert layer.estimate(loud).iterations.tolist() == [10]


def winner_of(estimate, spec):
    """What the search of that call ends at, as an `init`."""
    with pytest.MonkeyPatch.context() as patch, torch.no_grad():
        search = candidates.search
        patch.setattr(candidates, "solve", lambda *given: search(*given[:3], [3, 3, 2], given[3]))
        return estimate(spec).next_init


@pytest.mark.parametrize("level", [0.6, 1.7], ids=["the first wins", "the second wins"])
def test_the_gradient_is_that_of_the_last_iterations_from_the_winner(level):
    sources, spec = two_sources(level)
    layer, spec = layer_for(sources[:1]).double(), spec.cdouble()
    torch.nn.init.normal_(layer.source_model.weigher.exit.weight, generator=torch.Generator())
    init = winner_of(layer.estimate, spec)
    last = FastDIVA(num_iterations=2, num_blocks=1, source_model=layer.source_model, refine=False)

    def from_the_winner(x, weight):
        weights = {"source_model.weigher.exit.weight": weight}
        return functional_call(last, weights, (x,), {"init": init})

    leaves = spec.requires_grad_(), layer.source_model.weigher.exit.weight
    assert torch.autograd.gradcheck(from_the_winner, leaves, fast_mode=True)
    direction, outputs = noise(1, BINS, FRAMES), (layer(spec), from_the_winner(*leaves))
    found, expected = ([output, *gradients(output, leaves, direction)] for output in outputs)
    assert max(map(relative_error, found, expected)) < 1e-9


def test_forward_mode_agrees_with_backward_on_what_is_a_choice():
    sources, spec = two_sources(1.7)
    layer, spec = layer_for(sources[:1]), spec.cdouble()
    direction = noise(*spec.shape, dtype=spec.dtype, seed=7)
    output, gradient = output_and_gradient(layer, spec)
    _, tangent = torch.func.jvp(layer, (spec,), (direction,))
    forward, backward = (
        (a.conj() * b).real.sum() for a, b in ((output, tangent), (gradient, direction))
    )
    assert forward.item() == pytest.approx(backward.item(), rel=1e-6)


@every_backend
@pytest.mark.parametrize("kind", ["silent", "one channel", "duplicated", "one frame"])
def test_without_a_second_source_all_stays_finite(backend, kind):
    spec = {
        "silent": 0 * mixture(),
        "one channel": mixture()[:1],
        "duplicated": mixture()[:1].repeat(3, 1, 1),
        "one frame": mixture(frames=1),
    }[kind]
    layer = FrontEnd.pretrained(dereverberate=True, backend=backend).layer
    output, gradient = output_and_gradient(layer, spec, dry=True)
    assert gradient.isfinite().all()
    assert output.norm() <= 2 * spec.norm()


def test_autograd_keeps_at_most_80_times_the_waveform():
    waveform, kept = noise(6, 96000, dtype=torch.float32), {}

    def pack(tensor):
        kept[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(pack, lambda tensor: tensor):
        FrontEnd.pretrained(dereverberate=True)(waveform.requires_grad_())
    assert sum(storage.nbytes() for storage in kept.values()) < 80 * waveform.nbytes
