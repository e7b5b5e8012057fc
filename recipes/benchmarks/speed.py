"""Agreement and ratios to peers on any device; the CPU's limit, scaling and first calls."""

import argparse
import os
import subprocess
import sys
import tempfile
import tracemalloc
from collections.abc import Callable, Sequence
from functools import partial
from unittest import mock

import torch
from numpy import ndarray
from torch import Tensor

from recipes.benchmarks import methods
from recipes.benchmarks.counting import traffic
from recipes.benchmarks.measuring import race
from recipes.benchmarks.ways import ways
from torchdiva import FastDIVA, FrontEnd, diarize
from torchdiva.kernels.cpu import memory, threads
from torchdiva.nn.trained.building import build_front_end

# The loops that read only a few bins of what they are given.
SAMPLING = {"phase_agreement", "phase_stability", "take_bins"}
Job = Callable[..., object]
FIRST_CALL = """
import time, torch, torchdiva
start = time.perf_counter()
torchdiva.FrontEnd(16000)(torch.randn(6, 32000))
print(f"{time.perf_counter() - start:.1f} s")
"""


def spectra(batch: int = 8, channels: int = 6, frames: int = 376) -> Tensor:
    """By default, eight clips of 6 s with a 64 ms window. The time does not depend on content."""
    return torch.randn(batch, channels, 513, frames, dtype=torch.complex64) * torch.rand(frames)


def waveforms() -> Tensor:
    """Eight clips of 6 s, in which six microphones hear as many sources that come and go."""
    loudness = torch.rand(8, 6, 60).repeat_interleave(1600, -1) ** 3
    return (torch.eye(6) + torch.randn(8, 6, 6) / 3) @ (loudness * torch.randn(8, 6, 96000))


def front_ends(backend: str = "auto") -> dict[str, FrontEnd]:
    trained = partial(FrontEnd.pretrained, backend=backend)
    found = {
        "FrontEnd": FrontEnd(16000, FastDIVA(backend=backend)),
        "pretrained": trained(),
        "dereverberating": build_front_end(None, 16000, True, {"backend": backend}),
        "recommended": trained(dereverberate=True),
        "keep all": trained(dereverberate=True, keep="all"),
    }
    return {name: front_end.requires_grad_(False) for name, front_end in found.items()}


def agreement(device: str) -> None:
    """What a GPU runs, beside the fused backend. On a CPU that is the plain one."""
    clips = waveforms()[:2, :, :48000]

    def results(front_end: FrontEnd, device: str) -> list[Tensor]:
        signal = clips.to(device).requires_grad_()
        output = front_end.to(device)(signal)
        gradient = torch.autograd.grad(output, signal, output.detach())[0]
        return [output.detach().cpu(), gradient.cpu()]

    others = front_ends("plain" if device == "cpu" else "auto")
    for name, front_end in front_ends().items():
        pairs = zip(results(others[name], device), results(front_end, "cpu"), strict=True)
        output, gradient = (float((found - own).norm() / own.norm()) for found, own in pairs)
        print(f"{name}: relative difference {output:.0e} in output, {gradient:.0e} in gradient")


def peers(device: str) -> None:
    x, clips, layer, five = (
        spectra().to(device),
        waveforms().to(device),
        FastDIVA(),
        methods.five(1, 10),
    )
    blind, trained, drying, best, everyone = (one.to(device) for one in front_ends().values())
    guided, turns = FrontEnd(16000, FastDIVA(2), dereverberate=True), clips[0, :2] > 0
    mask = torch.rand(8, 1, 513, 376, device=device)

    def versus(title: str, ours: Job, peer: Job, *inputs: Tensor) -> None:
        times = race({"ours": partial(ours, *inputs), "peer": partial(peer, *inputs)}, 5, device)
        print(f"{title:48} {1000 * times['ours']:6.0f} ms, {times['peer'] / times['ours']:4.1f}x")

    def train(module: methods.Layer, x: Tensor) -> None:
        module(x.detach().requires_grad_()).abs().square().mean().backward()

    def five_in_stft(iterations: int, clips: Tensor) -> Tensor:
        return blind.stft.inverse(methods.five(1, iterations)(blind.stft(clips)), clips.shape[-1])

    def wpe_and_five(clips: Tensor) -> Tensor:
        return five_in_stft(
            10, torch.stack([methods.nara_wpe(clip) for clip in clips.cpu()]).to(device)
        )

    versus("FrontEnd, against 3 iterations of FIVE", blind, partial(five_in_stft, 3), clips)
    versus("one clip of 2 s, against FIVE", blind, partial(five_in_stft, 10), clips[:1, :, :32000])
    versus("pretrained, against FIVE", trained, partial(five_in_stft, 10), clips)
    versus("dereverberating 2, against nara_wpe and FIVE", drying, wpe_and_five, clips[:2])
    versus("recommended, against the same", best, wpe_and_five, clips[:2])
    versus("keep all, against the same", everyone, wpe_and_five, clips[:2])
    versus(
        "recommended and backward, against torchiva",
        partial(train, best),
        partial(train, methods.torchiva_wpe_and_five),
        clips[:2],
    )
    versus(
        "diarize, against the extraction by its turns",
        partial(diarize, sample_rate=16000),
        partial(guided, activity=turns),
        clips[0],
    )
    versus("the layer, against FIVE", layer, five, x)
    versus(
        "forward and backward of 4, against FIVE",
        partial(train, layer),
        partial(train, five),
        x[:4],
    )
    versus("plain backend, against FIVE", FastDIVA(backend="plain"), five, x)
    versus(
        "masked, against SoudenMVDR", lambda x, m: layer(x, mask=m), methods.souden_mvdr, x, mask
    )
    versus("two sources of 2, against OverIVA", FastDIVA(2), methods.overiva(2, 20), x[:2])


def limit() -> None:
    """The compiled loops, beside plain reads of as many bytes as they read and write."""
    x, layer, run = spectra(), FastDIVA(), threads.run
    calls: list[tuple[Job, int]] = []

    def noted(loop: Callable[..., None], jobs: int, *arrays: object) -> None:
        sizes = {x.ctypes.data: x.nbytes for x in arrays if isinstance(x, ndarray)}  # Views once.
        call = partial(run, loop, jobs, *arrays)
        calls.append((call, 0 if loop.__name__ in SAMPLING else sum(sizes.values())))
        call()

    with mock.patch.object(threads, "run", noted):
        layer(x)
    jobs: dict[str, Job] = {
        "layer": partial(layer, x),
        "loops": lambda: [call() for call, _ in calls],
        "read": torch.view_as_real(x).sum,
    }
    times, moved = race(jobs, rounds=9), sum(size for _, size in calls) / x.nbytes
    print(
        f"{len(calls)} loops take {1000 * times['loops']:.0f} of {1000 * times['layer']:.0f} ms, "
        f"and move {moved:.1f} times the input; reading that takes "
        f"{1000 * times['read'] * moved:.0f} ms"
    )


def operations() -> None:
    """What each backend asks of a GPU, for 16 clips of 10 s."""
    for backend in dict.fromkeys(["plain", FastDIVA().backend_for("cuda")]):
        trained = {"its training": FrontEnd.pretrained(dereverberate=True, backend=backend)}
        for name, front_end in (front_ends(backend) | trained).items():
            launches, moved, peak = traffic(front_end, 16, 6, 160000)
            print(f"{backend}, {name}: {launches} launches, {moved:.0f} GB, peak {peak:.0f} bytes")


def scaling() -> None:
    layer = FastDIVA()
    for channels in (2, 8, 16):
        inputs = {
            "2 clips": spectra(2, channels),
            "10x the length": spectra(2, channels, 3760),
            "10x the batch": spectra(20, channels),
        }
        times = race({name: partial(layer, x) for name, x in inputs.items()})
        peaks = {name: allocated(partial(layer, x)) for name, x in inputs.items()}
        base, *larger = inputs
        print(f"{channels} channels, {1000 * times[base]:.0f} ms for {base}")
        for name in larger:
            time, peak = (values[name] / values[base] for values in (times, peaks))
            print(f"  {name}: time {time:.1f}x, memory {peak:.1f}x")


def allocated(job: Callable[[], object]) -> int:
    """The peak of what the kernels allocate, which is all that is large."""
    memory._idle.clear()  # Buffers that are used again would not be counted.
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def first_call() -> None:
    with tempfile.TemporaryDirectory() as cache:
        for state in ("cold", "warm"):
            print(f"first call, {state} kernel cache: ", end="", flush=True)
            environment = os.environ | {"NUMBA_CACHE_DIR": cache}
            subprocess.run([sys.executable, "-c", FIRST_CALL], env=environment, check=True)


def main(arguments: Sequence[str] | None = None) -> None:
    on_device = {part.__name__: part for part in (agreement, ways, peers)}
    on_cpu = {part.__name__: part for part in (limit, operations, scaling, first_call)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--device", default="cpu", help="such as cuda, for agreement, ways and peers"
    )
    parser.add_argument("--parts", nargs="+", choices=[*on_device, *on_cpu])
    options = parser.parse_args(arguments)
    try:
        torch.zeros(1, device=options.device)
    except (RuntimeError, AssertionError) as error:
        parser.error(f"cannot use the device {options.device}: {str(error).splitlines()[0]}")
    parts = {name: partial(part, options.device) for name, part in on_device.items()}
    usual = ["agreement", "peers", *on_cpu] if options.device == "cpu" else parts
    for name in options.parts or usual:
        torch.manual_seed(0)
        (parts | on_cpu)[name]()


if __name__ == "__main__":
    main()
