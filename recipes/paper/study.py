"""What the experiments share: their options, their statistics and their output."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from importlib import resources
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from PIL import Image
from torch import Tensor

from torchdiva import Beamformer, metrics
from torchdiva.simulation import Simulation, generalized_gaussian
from torchdiva.training.corpora import find_speech

BLOCKS = 5
ITERATIONS = 100
# The paper names FastICA's stopping rule, but no threshold.
TOLERANCE = 1e-6
MAX_FIGURE_BYTES = 250_000


@dataclass(frozen=True)
class Study:
    """The options of a run. `python -m recipes.paper --help` describes them."""

    output: Path
    quick: bool = False
    trials: int | None = None
    baseline_trials: int | None = None
    speech: Path | None = None
    recording: Path | Sequence[Path] | None = None
    whisper: str | None = None

    def batches(self, in_paper: int, size: int) -> Iterator[int]:
        """The sizes of the batches in which the trials are run."""
        total = self.trials or (3 if self.quick else in_paper)
        return (min(size, total - done) for done in range(0, total, size))

    def report(self, name: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
        """Print a table, and save it as Markdown."""
        cells = [[f"{x:.1f}" if isinstance(x, float) else str(x) for x in row] for row in rows]
        lines = [f"| {' | '.join(row)} |\n" for row in [header, ["---"] * len(header), *cells]]
        print(f"\n{name}\n{''.join(lines)}", end="", flush=True)
        (self.output / f"{name}.md").write_text("".join(lines), encoding="utf-8")

    def save(self, name: str, figure: Figure) -> None:
        figure.savefig(self.output / f"{name}.png", dpi=100)
        shrink(self.output / f"{name}.png")

    def voices(self, count: int, samples: int) -> Tensor:
        """Speech at unit variance, (source, 1, time): one utterance from each of some speakers.

        With no folder, the demo's synthetic sentences stand in, each shifted in time.
        """
        folder = self.speech or Path(str(resources.files("torchdiva.demo") / "clips"))
        by_size = sorted(find_speech(folder), key=lambda clip: clip.path.stat().st_size)
        longest = {clip.speaker: clip for clip in by_size}
        clips = [longest[speaker] for speaker in sorted(longest)]
        signals = [clips[i % len(clips)].read().roll(-9000 * (i + 1)) for i in range(count)]
        voices = torch.tensor(np.stack([np.resize(x.numpy(), samples) for x in signals])).double()
        return ((voices - voices.mean(1, keepdim=True)) / voices.std(1, keepdim=True))[:, None]


def shrink(path: Path) -> None:
    """Rewrite a PNG file with a palette, and with fewer pixels if it would still be large."""
    with Image.open(path) as file:
        picture = file.convert("RGB")
    for step in itertools.count():
        size = [round(side * 0.9**step) for side in picture.size]
        smaller = picture.resize((size[0], size[1]), Image.Resampling.LANCZOS)
        smaller.quantize(32 if step else 256, Image.Quantize.FASTOCTREE).save(path, optimize=True)
        if path.stat().st_size <= MAX_FIGURE_BYTES:
            return


def variance_profile() -> Tensor:
    """The variance of a wanted source in each block."""
    phases = torch.arange(1, BLOCKS + 1, dtype=torch.float64) * math.pi / 6
    return phases.cos().abs() + 1 - math.sqrt(3) / 2


def varying_sources(shape: Sequence[int], alpha: float, random: np.random.Generator) -> Tensor:
    levels = variance_profile().sqrt().repeat_interleave(shape[-1] // BLOCKS)
    return generalized_gaussian(shape, alpha, seed=random) * levels


def near_truth(simulation: Simulation, random: np.random.Generator) -> Tensor:
    """The true separating vectors plus noise of variance 0.1."""
    w = simulation.separating.mean(-2)
    return w + 0.1**0.5 * generalized_gaussian(w.shape, 1, real=not w.is_complex(), seed=random)


def achieved_isr(beamformer: Beamformer, simulation: Simulation) -> Tensor:
    """(trial, source, freq)."""
    return metrics.isr(*metrics.match(beamformer, simulation.mixture, simulation.images))


def decibels(ratio: Tensor) -> float:
    return 10 * math.log10(ratio)


def trimmed_mean(values: Tensor) -> Tensor:
    """Without the lowest and the highest percent, rounded up."""
    count = values.numel()
    ordered, cut = values.flatten().sort().values, min(math.ceil(count / 100), (count - 1) // 2)
    return ordered[cut : len(ordered) - cut].mean()
