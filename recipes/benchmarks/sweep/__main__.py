"""Move each tuned number down and up by a factor of 1.5, and switch each rule off.

Each cell is the change in the mean error, and in brackets the most that one case got worse. The
error is that of diarisation for `diarize`, and each turn's lost ESTOI for `everyone`. A cell with
"=" changed no case at all.
"""

import argparse
import pickle
from collections.abc import Iterator, Sequence
from itertools import groupby, product
from pathlib import Path

import numpy as np
import torch
from tqdm import tqdm

from recipes.benchmarks.meeting_scenes import Meeting
from recipes.benchmarks.meetings import find_utterances
from recipes.benchmarks.sweep import diarizing, everyone
from recipes.benchmarks.sweep.changes import Change, changes_to
from recipes.benchmarks.sweep.scenes import Scene, Sounds
from torchdiva.io.audio.atomic import write_atomically
from torchdiva.training.corpora import find_noise

TARGETS = {"diarize": diarizing, "everyone": everyone}


def staged(scene: Scene, name: str, seed: int, sounds: Sounds, cache: Path | None) -> Meeting:
    path = cache and cache / f"{name}-{seed}.pickle"
    if path and path.exists():
        return pickle.loads(path.read_bytes())
    meeting = scene(sounds, np.random.default_rng([seed, *name.encode()]))
    if path:
        write_atomically(path, pickle.dumps(meeting))
    return meeting


def table(changes: Sequence[Change], errors: np.ndarray) -> Iterator[str]:
    """From (1 + change, case), of which the first row is without any change."""
    usual = errors[0]
    yield f"As it is: {usual.mean():.2f} on average and {usual.max():.1f} at worst, of {len(usual)}"
    yield f"{'':30}{'down':>16}{'up':>16}{'off':>16}"
    rows = zip(changes, errors[1:] - usual, strict=True)
    for name, ways in groupby(rows, lambda row: row[0].name):
        cells = (f"{d.mean():+.2f} ({d.max():+.1f})" if d.any() else "=" for _, d in ways)
        yield f"{name:30}" + "".join(f"{cell:>16}" for cell in cells)


@torch.no_grad()
def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("target", choices=TARGETS)
    add("speech", type=Path, help="a folder in LibriSpeech's layout, with four speakers or more")
    add("noise", type=Path, help="a folder of noises")
    add("--seeds", type=int, default=2, help="so many scenes of each kind")
    add("--scenes", nargs="+", choices=diarizing.SCENES, help="the kinds, instead of the usual")
    add("--only", nargs="+", default=[""], metavar="NAME", help="as TURNS, or TURNS.min_peak")
    add("--cache", type=Path, help="a folder that keeps the scenes, for these same sounds")
    options = parser.parse_args(arguments)
    target = TARGETS[options.target]
    changes = list(changes_to(target.TOPICS, target.RULES))
    for start in options.only:
        if not any(change.name.startswith(start) for change in changes):
            parser.error(f"expected a parameter of {', '.join(target.TOPICS)}, found {start}")
    if options.seeds < 1:
        parser.error("expected one seed or more")
    changes = [change for change in changes if change.name.startswith(tuple(options.only))]
    try:
        sounds = Sounds(find_utterances(options.speech), find_noise(options.noise))
    except (OSError, ValueError) as error:
        raise SystemExit(f"error: {error}") from error
    cases = tqdm([*product(range(options.seeds), options.scenes or target.SCENES)], disable=None)
    scenes = (staged(diarizing.SCENES[n], n, seed, sounds, options.cache) for seed, n in cases)
    errors = np.concatenate([target.scores(scene, changes) for scene in scenes], 1)
    print(*table(changes, errors), sep="\n")


if __name__ == "__main__":
    main()
