"""Distant talkers, beside nara_wpe and FIVE: ESTOI against the dry speech, and word errors."""

import argparse
import statistics
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from recipes import whisper
from recipes.benchmarks import methods
from recipes.benchmarks.measuring import estoi
from recipes.benchmarks.scenes import Stage, make_parser
from torchdiva import FrontEnd
from torchdiva.nn.stft import STFT
from torchdiva.training.batches import Example
from torchdiva.training.corpora import find_noise, read_audio
from torchdiva.training.rooms import OTHER_PLACES, RATE, Room, RoomBank
from torchdiva.training.word_errors import error_rate, normalize

# What each condition changes about the scenes.
Odds = dict[str, dict[str, Any]]
# Nobody can walk through measured responses.
STILL: Odds = {"quiet": {"snr": (30, 30)}, "noise": {}, "talker": {"rival": 1}}
SIMULATED: Odds = {"noise": {}, "walking": {"moving": 1}}
CONDITIONS = [f"measured/{name}" for name in STILL] + [f"simulated/{name}" for name in SIMULATED]


def systems() -> dict[str, Callable[[Tensor], Tensor]]:
    five, stft = methods.five(1, 10), STFT(256)

    def wpe_and_five(mixture: Tensor) -> Tensor:
        return stft.inverse(five(stft(methods.nara_wpe(mixture))), mixture.shape[-1])

    return {
        "one microphone": lambda mixture: mixture,
        "nara_wpe, FIVE": wpe_and_five,
        "blind": FrontEnd(RATE, dereverberate=True),
        "pretrained": FrontEnd.pretrained(dereverberate=True),
    }


def measured_rooms(folder: Path, count: int, mics: int) -> list[Room]:
    """Each folder of files is a room, and each file the responses from one place to the array."""
    files = defaultdict(list)
    for clip in find_noise(folder):
        files[clip.path.parent].append(clip.path)
    if not (rooms := [paths for paths in files.values() if len(paths) > 2]):
        raise ValueError(f"Expected a folder of three responses or more in {folder}, found none.")

    def draw(index: int) -> Room:
        paths = rooms[index % len(rooms)]
        chosen = np.random.default_rng(index).permutation(len(paths))[: 1 + OTHER_PLACES]
        responses = [read_audio(paths[i])[:mics].T for i in chosen]
        if (fewest := min(response.shape[1] for response in responses)) < mics:
            raise ValueError(f"Expected {mics} channels in {paths[0].parent}, found {fewest}.")
        places = torch.nn.utils.rnn.pad_sequence(responses, batch_first=True).mT
        return Room(places[:1], places[1:], torch.zeros(mics, 3), torch.zeros(1, 3))

    return [draw(index) for index in range(count)]


def make_scenes(
    stage: Stage, responses: Path | None, wanted: Sequence[str] = CONDITIONS
) -> dict[str, list[Example]]:
    count = len(stage.rooms)
    stage = replace(stage, rooms=RoomBank("test", count, distant=True))
    kinds = {}
    if responses is not None:
        kinds["measured"] = measured_rooms(responses, count, stage.mics), STILL
    kinds["simulated"] = [stage.room(i) for i in range(count)], SIMULATED
    return {
        f"{kind}/{name}": [
            stage.scene(i, room, **{"moving": 0, "rival": 0} | odds) for i, room in enumerate(rooms)
        ]
        for kind, (rooms, conditions) in kinds.items()
        for name, odds in conditions.items()
        if f"{kind}/{name}" in wanted
    }


def word_errors(
    outputs: list[list[tuple[Example, Tensor]]], transcribe: Callable[[Tensor], str]
) -> str:
    """A cell for each condition, and then all of them together."""
    groups = [[(normalize(transcribe(y)), normalize(s.text)) for s, y in x] for x in outputs]
    groups.append([pair for group in groups for pair in group])
    *cells, overall = (error_rate(*zip(*pairs, strict=True)) for pairs in groups)
    return " ".join(f"{cell!s:>18}" for cell in cells) + f"   in all: {overall}"


def make_distant_parser(description: str | None) -> argparse.ArgumentParser:
    parser = make_parser(description, rooms=12)
    parser.set_defaults(snr=(5, 5))
    parser.add_argument("--responses", type=Path, help="a folder of measured impulse responses")
    parser.add_argument("--whisper", help=f"for word error rates, {whisper.HELP}")
    return parser


@torch.no_grad()
def main(arguments: Sequence[str] | None = None) -> None:
    parser = make_distant_parser(__doc__)
    parser.add_argument("--conditions", nargs="+", choices=CONDITIONS, default=CONDITIONS)
    parser.add_argument("--no-blind", action="store_true", help="leave out the blind front end")
    options = parser.parse_args(arguments)
    stage = Stage.from_options(options)
    transcribe = options.whisper and whisper.load_whisper(options.whisper)
    try:
        groups = make_scenes(stage, options.responses, options.conditions)
    except (OSError, ValueError) as error:
        raise SystemExit(f"error: {error}") from error
    if not groups:
        parser.error("measured conditions need --responses")
    if transcribe and not all(clip.text for clip in stage.utterances):
        parser.error(f"expected a transcript for every utterance in {options.speech}")
    dry = {clip.path.stem: clip for clip in stage.utterances}
    print(f"{'ESTOI in percent':16}", *(f"{name:>18}" for name in groups))
    for name, system in systems().items():
        if name == "blind" and options.no_blind:
            continue
        outputs = [[(s, system(s.mixture)[0]) for s in scenes] for scenes in groups.values()]
        scores = (statistics.mean(estoi(dry[s.name].read(), y) for s, y in x) for x in outputs)
        print(f"{name:16}", *(f"{score:18.1f}" for score in scores), flush=True)
        if transcribe:
            print(f"{'  word errors':16}", word_errors(outputs, transcribe), flush=True)


if __name__ == "__main__":
    main()
