"""`torchdiva compile`: filling the cache of CPU kernels ahead of their first use."""

import argparse
import time

SUMMARY = (
    "Compile the CPU kernels now, as when building an image, so that no later run waits for them."
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--training", action="store_true", help="also compile their derivatives")
    parser.set_defaults(backend="fused")


def run(arguments: argparse.Namespace) -> bool:
    import torch

    from torchdiva.nn.front_end import FrontEnd
    from torchdiva.nn.layer import FastDIVA
    from torchdiva.nn.streaming import StreamingFrontEnd
    from torchdiva.piping.rehearsal import rehearse

    print("Compiling the CPU kernels, which takes up to a minute or two.", flush=True)
    started, waveform = time.monotonic(), torch.rand(3, 32000, requires_grad=arguments.training)
    two_talkers = FrontEnd(16000, FastDIVA(2, backend="fused"))
    calls = [
        (FrontEnd(16000, FastDIVA(backend="fused")), None),
        (FrontEnd.pretrained(backend="fused"), None),
        (FrontEnd.pretrained(dereverberate=True, keep="all", backend="fused"), None),
        (two_talkers, None),
        (two_talkers, torch.ones(2, 32000, dtype=torch.bool)),
    ]
    for front_end, activity in calls:
        with torch.no_grad():
            front_end.extract(waveform, activity=activity)
        if arguments.training:
            front_end(waveform, activity=activity).sum().backward()
    stream = StreamingFrontEnd.pretrained(keep="all", loopback=[3], backend="fused")
    rehearse(stream, stream.sample_rate, microphones=3, played=1)
    print(f"Done in {time.monotonic() - started:.0f} s.")
    return True
