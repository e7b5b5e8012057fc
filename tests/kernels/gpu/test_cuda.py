"""Whole calls on a real GPU, beside the CPU's loops. The other files here use one too."""

import warnings
from functools import cache

import pytest
import soundfile
import torch

from tests.support.gpu import assert_close, needs_cuda
from tests.support.places import random_pilot
from tests.support.signals import (
    default_and_published,
    every_scheme,
    gradients,
    mixture,
    output_and_gradient,
    uniform,
)
from torchdiva import FastDIVA, FrontEnd
from torchdiva.corpus import extract
from torchdiva.demo.scene import make_conversation, make_scene

# A kernel or a graph that is given up would otherwise pass for right.
pytestmark = [needs_cuda, pytest.mark.filterwarnings("error:.*(Triton kernel|CUDA graphs)")]

SAMPLES = 60000
KINDS = {
    "blind": lambda **options: FrontEnd(16000, FastDIVA(**options)),
    "WPE": lambda **options: FrontEnd(16000, FastDIVA(**options), dereverberate=True),
    "network": FrontEnd.pretrained,
    "recommended": lambda **options: FrontEnd.pretrained(dereverberate=True, **options),
    "keep all": lambda **options: FrontEnd.pretrained(dereverberate=True, keep="all", **options),
    "turns": lambda **options: FrontEnd.pretrained(dereverberate=True, num_sources=2, **options),
    "pilot": lambda **options: FrontEnd.pretrained(pilot=random_pilot(6), **options),
    "full band": lambda **options: FrontEnd.pretrained(
        dereverberate=True, sample_rate=32000, full_band=True, **options
    ),
    "enrollment": lambda **options: FrontEnd.pretrained(dereverberate=True, **options),
}
every_kind = pytest.mark.parametrize("kind", KINDS)


@cache
def batch(kind):
    """Two items of speech, with NaN in the padding of the second."""
    scene = make_conversation() if kind in ("turns", "keep all") else make_scene()
    x = scene.mixture[:, : 2 * SAMPLES].unflatten(1, (2, -1)).transpose(0, 1).clone()
    x[1, :, 45000:], options = torch.nan, {"lengths": torch.tensor([SAMPLES, 45000])}
    if kind == "turns":
        options["activity"] = scene.activity[:, : 2 * SAMPLES].unflatten(1, (2, -1)).transpose(0, 1)
    if kind == "enrollment":
        options["enrollment"] = scene.mixture[:, -20000:]
    return x, options


def results(front_end, x, options):
    """The output, the input's gradient, and that of all weights, each as one row."""
    x = x.detach().requires_grad_()
    output = front_end(x, **options)
    loss = output.square().sum()
    for_x, *rest = torch.autograd.grad(loss, [x, *front_end.parameters()], materialize_grads=True)
    for_weights = torch.cat([x.new_zeros(1), *(one.flatten() for one in rest)])
    return [one.flatten()[None] for one in (output, for_x, for_weights)]


def on_gpu(x, options):
    return x.cuda(), {name: value.cuda() for name, value in options.items()}


@every_kind
@pytest.mark.parametrize("way", ["plain", "triton", "graphs"])
def test_speech_gives_what_it_gives_on_the_cpu(kind, way):
    front_end = KINDS[kind](backend="plain" if way == "plain" else "auto").cuda()
    front_end.cuda_graphs = way == "graphs"
    expected = results(KINDS[kind](), *batch(kind))
    for _ in range(3):
        found = results(front_end, *on_gpu(*batch(kind)))
        for pair in zip(found, expected, (5e-3, 2e-2, 1e-2), strict=True):
            assert_close(*pair)


@default_and_published
@every_scheme
@pytest.mark.parametrize("masked", [False, True], ids=["blind", "masked"])
def test_every_scheme_gives_what_it_gives_on_the_cpu(make, scheme, masked):
    layer, spec, lengths = make(2, 2, 3, scheme), mixture(), torch.tensor(100)
    mask = uniform(2, 5, 120) if masked else None
    found = output_and_gradient(layer, spec.cuda(), lengths, mask.cuda() if masked else None)
    assert_close(found, output_and_gradient(layer, spec, lengths, mask), 1e-3)


@every_kind
def test_no_call_waits_for_the_device(kind):
    front_end, (x, options) = KINDS[kind]().cuda(), on_gpu(*batch(kind))
    torch.cuda.set_sync_debug_mode("error")
    try:
        output = front_end(x.requires_grad_(), **options)
        (gradient,) = gradients(output, [x], output.detach())
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert gradient.isfinite().all()


@torch.no_grad()
def test_a_graph_of_the_users_own_replays_the_front_end():
    front_end = FrontEnd.pretrained(dereverberate=True, cuda_graphs=True).cuda()
    x = make_scene().mixture[:, :SAMPLES].cuda()
    waveform, expected = x.flip(0), KINDS["recommended"]().cuda()(x)
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        output = front_end(waveform)
    waveform.copy_(x)
    graph.replay()
    assert_close(output, expected, 1e-3)


def test_wrong_lengths_are_reported_and_leave_the_device_working():
    layer, spec = FastDIVA(), mixture().cuda()
    with warnings.catch_warnings(record=True, action="always") as warned:
        found = layer(spec, torch.tensor(121, device="cuda"))
        torch.cuda.synchronize()
        expected = layer(spec, torch.tensor(120, device="cuda"))
    assert any("from 0 to 120 frames, found 121" in str(one.message) for one in warned)
    assert_close(found, expected, 1e-6)


def test_a_corpus_gives_what_it_gives_on_the_cpu(tmp_path):
    x, corpus = make_scene().mixture, tmp_path / "corpus"
    corpus.mkdir()
    for n in range(40):
        soundfile.write(
            corpus / f"{n}.wav", x[:, 500 * n :][:, : 40000 + 100 * n].T, 16000, "FLOAT"
        )
    for device in ("cpu", "cuda"):
        reports = extract(corpus, tmp_path / device, device=device, memory=64, quiet=True)
        assert {report.status for report in reports} == {"done"}
    for path in corpus.iterdir():
        found, expected = (
            soundfile.read(tmp_path / side / path.name)[0] for side in ("cuda", "cpu")
        )
        assert_close(torch.from_numpy(found)[None], torch.from_numpy(expected)[None], 5e-3)
