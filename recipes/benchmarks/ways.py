"""Each way to run on a device, and the peer: agreement with the CPU's loops, time and memory."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from recipes.benchmarks import methods
from recipes.benchmarks.measuring import race
from torchdiva import FastDIVA, FrontEnd
from torchdiva.demo.scene import make_scene
from torchdiva.nn.stft import STFT

RATE = 16000


class Job(NamedTuple):
    """`gradient` is for the "input" or the "weights", if there is one."""

    title: str
    clips: int
    seconds: float
    is_layer: bool = False
    gradient: str = ""


JOBS = [
    Job("the layer", 16, 10, is_layer=True),
    Job("the layer, to its input", 16, 10, is_layer=True, gradient="input"),
    Job("recommended", 16, 10),
    Job("recommended, to its weights", 16, 10, gradient="weights"),
    Job("recommended, to its input", 16, 10, gradient="input"),
    Job("recommended", 1, 4),
    Job("recommended, to its input", 1, 4, gradient="input"),
]


def ways(device: str) -> None:
    """A layer alone has no graphs, and the peer has no weights."""
    is_cuda = torch.device(device).type == "cuda"
    names = ["plain", FastDIVA().backend_for(device), *["graphs"] * is_cuda]
    print(f"{'':42} {'way':7} {'output':>7} {'gradient':>8} {'ms':>8} {'MB':>6}")
    for job in JOBS:
        x, title = speech(job), f"{job.title}, {job.clips} x {job.seconds:g} s"
        expected, x = run(job, build(job, "auto"), x), x.to(device)
        for name in dict.fromkeys(name for name in names if name != "graphs" or not job.is_layer):
            call = partial(run, job, build(job, name).to(device), x)
            cost = measure(call, device)
            output, *gradient = map(difference, call(), expected)
            print(f"{title:42} {name:7} {output:>7} {''.join(gradient):>8} {cost}", flush=True)
            del call  # With its graphs, whose memory would count against the next.
        if job.gradient != "weights":
            peer = methods.five(1, 10) if job.is_layer else methods.torchiva_wpe_and_five
            print(f"{title:42} {'peer':24} {measure(partial(run, job, peer, x), device)}")
    if names[1] == "triton":
        from torchdiva.kernels.gpu.checking import FAILED

        print(f"Kernels that were given up: {FAILED or 'none'}")


def speech(job: Job) -> Tensor:
    """The demo's six microphones, from another moment on in each clip."""
    scene, samples = make_scene().mixture, round(job.seconds * RATE)
    looped = scene.repeat(1, 2 + samples // scene.shape[1])
    starts = (n * scene.shape[1] // job.clips for n in range(job.clips))
    x = torch.stack([looped[:, start : start + samples] for start in starts])
    return STFT(256)(x) if job.is_layer else x


def build(job: Job, way: str) -> nn.Module:
    backend = "auto" if way == "graphs" else way
    if job.is_layer:
        return FastDIVA(backend=backend)
    front_end = FrontEnd.pretrained(
        dereverberate=True, backend=backend, cuda_graphs=way == "graphs"
    )
    return front_end.requires_grad_(job.gradient == "weights")


def run(job: Job, module: methods.Layer, x: Tensor) -> list[Tensor]:
    """The output, and any gradient of its power."""
    x = x.detach().requires_grad_(job.gradient == "input")
    output = module(x)
    if not job.gradient:
        return [output.detach()]
    leaves = (
        [*module.parameters()] if isinstance(module, nn.Module) and not x.requires_grad else [x]
    )
    found = torch.autograd.grad(output.abs().square().mean(), leaves)
    return [output.detach(), torch.cat([one.flatten() for one in found])]


def difference(found: Tensor, expected: Tensor) -> str:
    return f"{float((found.cpu() - expected).norm() / expected.norm()):.0e}"


def measure(call: Callable[[], object], device: str) -> str:
    """The memory is all that a GPU has set aside, since a graph's would not show as allocated."""
    for _ in range(2):  # The first compiles, and the second records.
        call()
    is_cuda = torch.device(device).type == "cuda"
    if is_cuda:
        torch.cuda.empty_cache()
        torch.cuda.reset_peak_memory_stats(device)
    seconds = race({"call": call}, 5, device)["call"]
    megabytes = f"{torch.cuda.max_memory_reserved(device) / 2**20:6.0f}" if is_cuda else ""
    return f"{1000 * seconds:8.1f} {megabytes}"
