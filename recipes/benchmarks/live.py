"""Streams beside the whole recording, for distant talkers: ESTOI, word errors and CPU time."""

import statistics
import time
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from recipes import whisper
from recipes.benchmarks.distant import make_distant_parser, make_scenes, word_errors
from recipes.benchmarks.measuring import estoi
from recipes.benchmarks.scenes import Stage
from torchdiva import FrontEnd, StreamingFrontEnd
from torchdiva.training.rooms import RATE

CONDITIONS = "measured/noise", "measured/talker", "simulated/walking"
CHUNK_SECONDS, START_SECONDS = 0.02, 2


def streamed(stream: StreamingFrontEnd, mixture: Tensor) -> Tensor:
    chunks = mixture.split(round(CHUNK_SECONDS * RATE), -1)
    return torch.cat([*map(stream, chunks), stream.flush()], -1)


def systems(latencies: Sequence[float]) -> dict[str, Callable[[Tensor], Tensor]]:
    streams = {"blind stream": StreamingFrontEnd(RATE, dereverberate=True)}
    streams |= {f"stream, {x:g} s": StreamingFrontEnd.pretrained(latency=x) for x in latencies}
    return {
        "one microphone": lambda mixture: mixture,
        "whole recording": FrontEnd.pretrained(dereverberate=True),
        **{name: partial(streamed, stream) for name, stream in streams.items()},
    }


@torch.no_grad()
def main(arguments: Sequence[str] | None = None) -> None:
    parser = make_distant_parser(__doc__)
    parser.add_argument("--latencies", type=float, nargs="+", default=[0.2])
    options = parser.parse_args(arguments)
    stage = Stage.from_options(options)
    transcribe = options.whisper and whisper.load_whisper(options.whisper)
    try:
        groups = make_scenes(stage, options.responses, CONDITIONS)
    except (OSError, ValueError) as error:
        raise SystemExit(f"error: {error}") from error
    dry, start = {clip.path.stem: clip.read() for clip in stage.utterances}, START_SECONDS * RATE
    scenes = [scene for group in groups.values() for scene in group]
    seconds = sum(scene.mixture.shape[-1] for scene in scenes) / RATE
    torch.set_num_threads(1)
    columns = *groups, f"first {START_SECONDS} s", "share of a core"
    print(f"{'ESTOI in percent':16}", *(f"{name:>18}" for name in columns))
    for name, system in systems(options.latencies).items():
        system(scenes[0].mixture)  # Loads the kernels.
        began = time.process_time()
        outputs = [[(s, system(s.mixture)[0]) for s in group] for group in groups.values()]
        load = (time.process_time() - began) / seconds
        scores = [statistics.mean(estoi(dry[s.name], y) for s, y in x) for x in outputs]
        first = [estoi(dry[s.name][:start], y[:start]) for x in outputs for s, y in x]
        cells = (f"{score:18.1f}" for score in (*scores, statistics.mean(first)))
        print(f"{name:16}", *cells, f"{load:18.2f}", flush=True)
        if transcribe:
            print(f"{'  word errors':16}", word_errors(outputs, transcribe), flush=True)


if __name__ == "__main__":
    main()
