"""Distant talkers, beside nara_wpe and FIVE: ESTOI against the dry speech, and word errors."""

import statistics
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from recipes.benchmarks import methods
from recipes.benchmarks.measuring import estoi
from recipes.benchmarks.recognition import plain_words
from recipes.benchmarks.scenes import Stage, make_parser
from recipes.error_rates import error_rate
from recipes.whisper import load_whisper
from torchdiva import FrontEnd
from torchdiva.stft import STFT
from torchdiva.training.batches import Example
from torchdiva.training.corpora import find_noise, read_audio
from torchdiva.training.rooms import OTHER_PLACES, RATE, Room, RoomBank

# What each condition changes about the scenes.
Odds = dict[str, dict[str, Any]]
# Nobody can walk through measured responses.
STILL: Odds = {"quiet": {"snr": (30, 30)}, "noise": {}, "talker": {"rival": 1}}
SIMULATED: Odds = {"noise": {}, "walking": {"moving": 1}}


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


def make_scenes(stage: Stage, responses: Path | None) -> dict[str, list[Example]]:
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
    }


@torch.no_grad()
def main(arguments: Sequence[str] | None = None) -> None:
    parser = make_parser(__doc__, rooms=12)
    parser.set_defaults(snr=(5, 5))
    parser.add_argument("--responses", type=Path, help="a folder of measured impulse responses")
    parser.add_argument("--whisper", help="a faster-whisper model or its folder")
    options = parser.parse_args(arguments)
    stage = Stage.from_options(options)
    transcribe = options.whisper and load_whisper(options.whisper)
    try:
        groups = make_scenes(stage, options.responses)
    except (OSError, ValueError) as error:
        raise SystemExit(f"error: {error}") from error
    dry = {clip.path.stem: clip for clip in stage.utterances}
    print(f"{'ESTOI in percent':16}", *(f"{name:>18}" for name in groups))
    for name, system in systems().items():
        outputs = [[(s, system(s.mixture)[0]) for s in scenes] for scenes in groups.values()]
        scores = (statistics.mean(estoi(dry[s.name].read(), y) for s, y in x) for x in outputs)
        print(f"{name:16}", *(f"{score:18.1f}" for score in scores), flush=True)
        if transcribe:
            pairs = [(transcribe(y), scene.text) for group in outputs for scene, y in group]
            heard, said = ([*map(plain_words, texts)] for texts in zip(*pairs, strict=True))
            print(f"{'':16} word errors in all: {error_rate(heard, said)}", flush=True)


if __name__ == "__main__":
    main()
