"""How fast `torchdiva extract` gets through files, and how it scales with their length.

Run it on an idle machine. The audio is the demo's six-channel scene at 16 kHz, looped and written
as 16-bit WAV to a temporary folder.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import soundfile
import torch

from torchdiva.corpus import extract
from torchdiva.corpus.extracting import Extractor
from torchdiva.corpus.reading import RecordingReader
from torchdiva.corpus.running import job
from torchdiva.corpus.running.pipeline import Pipeline
from torchdiva.demo.room import SAMPLE_RATE
from torchdiva.demo.scene import make_scene

UTTERANCE_SECONDS = (2.0, 12.0)
STAGES = {
    "planning": (job, "make_plan"),
    "reading": (RecordingReader, "read"),
    "extracting": (Extractor, "extract_batch"),
    "writing": (Pipeline, "_save"),
}


class Stopwatch:
    """Adds up the time spent in the functions that it wraps, on all threads."""

    def __init__(self) -> None:
        self.seconds = 0.0

    def wrap(self, function: Callable[..., Any]) -> Callable[..., Any]:
        def timed(*args: Any) -> Any:
            started = time.perf_counter()
            result = function(*args)
            elapsed = time.perf_counter() - started
            self.seconds += elapsed  # With no call in it, so that threads lose no update.
            return result

        return timed


def write_looped(path: Path, scene: np.ndarray, seconds: float) -> Path:
    num_samples = round(seconds * SAMPLE_RATE)
    with soundfile.SoundFile(path, "w", SAMPLE_RATE, scene.shape[1], "PCM_16") as file:
        for start in range(0, num_samples, len(scene)):
            file.write(scene[: num_samples - start])
    return path


def write_utterances(folder: Path, scene: np.ndarray, minutes: float) -> Path:
    folder.mkdir()
    count = max(round(60 * minutes / np.mean(UTTERANCE_SECONDS)), 1)
    for number, seconds in enumerate(np.linspace(*UTTERANCE_SECONDS, count)):
        write_looped(folder / f"{number}.wav", scene, seconds)
    return folder


def time_extraction(source: Path, device: str) -> tuple[float, float]:
    """The seconds of audio in `source`, and the seconds from files to files."""
    with tempfile.TemporaryDirectory() as output:
        started = time.perf_counter()
        reports = extract(source, output, device=device, quiet=True)
        elapsed = time.perf_counter() - started
    if any(report.status != "done" for report in reports):
        sys.exit("Some recordings failed, so the timing would mislead.")
    return sum(report.duration or 0 for report in reports), elapsed


def measure_throughput(corpus: Path, device: str) -> None:
    watches = {stage: Stopwatch() for stage in STAGES}
    with ExitStack() as patches:
        for stage, (owner, name) in STAGES.items():
            patches.enter_context(
                patch.object(owner, name, watches[stage].wrap(getattr(owner, name)))
            )
        audio, elapsed = time_extraction(corpus, device)
    print(f"Utterances: {audio / 60:.1f} min of audio in {elapsed:.1f} s")
    print(f"  {audio / 3600 / (elapsed / 60):.2f} hours of six-channel audio per minute")
    for stage, watch in watches.items():
        print(
            f"  {stage:11} {watch.seconds:6.2f} s, busy {watch.seconds / elapsed:4.0%} of the run"
        )


def time_and_peak_memory(recording: Path, warm_up: Path, device: str) -> tuple[float, float]:
    """Seconds, and the most megabytes that this process has held."""
    time_extraction(warm_up, device)
    _, elapsed = time_extraction(recording, device)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return elapsed, peak / (2**20 if sys.platform == "darwin" else 2**10)


def measure_scaling(recordings: dict[float, Path], warm_up: Path, device: str) -> None:
    costs = []
    for minutes, path in recordings.items():
        # A forked server starts small, where a spawned process inherits this one's peak.
        with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as process:
            seconds, memory = process.submit(time_and_peak_memory, path, warm_up, device).result()
        print(f"One recording of {minutes:g} min: {seconds:.1f} s, peak memory {memory:.0f} MB")
        costs.append((seconds, memory))
    time_ratio, memory_ratio = np.divide(costs[1], costs[0])
    print(f"  10x the length: {time_ratio:.1f}x the time, {memory_ratio:.2f}x the memory")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--minutes", type=float, default=60, help="of utterances, and of the long file"
    )
    parser.add_argument("--device", choices=("cpu", "cuda"), default="cpu")
    arguments = parser.parse_args()
    minutes, device = arguments.minutes, arguments.device
    scene = make_scene().mixture.numpy().T
    print(f"torch {torch.__version__} on {device}, {torch.get_num_threads()} thread(s)")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        warm_up = write_looped(folder / "warm_up.wav", scene, seconds=4)
        time_extraction(warm_up, device)
        measure_throughput(write_utterances(folder / "utterances", scene, minutes), device)
        recordings = {
            length: write_looped(folder / f"{length}.wav", scene, 60 * length)
            for length in (minutes / 10, minutes)
        }
        measure_scaling(recordings, warm_up, device)


if __name__ == "__main__":
    main()
