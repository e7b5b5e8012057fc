"""A talker beside a louder one: ESTOI and word errors with an enrolment clip, and fine-tuned."""

import argparse
import json
import statistics
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from scipy.signal import fftconvolve
from torch import Tensor

from recipes import whisper
from recipes.benchmarks.measuring import estoi
from torchdiva import FrontEnd, cli
from torchdiva.io.audio.writing import write_audio
from torchdiva.training.corpora import Clip, find_speech, read_audio
from torchdiva.training.rooms import RATE
from torchdiva.training.word_errors import error_rate, normalize

SECONDS, ENROLLMENT_SECONDS = (3, 10), 2
RIVAL_DB, HISS_DB = (2, 8), -30


class Take(NamedTuple):
    """The `enrollment` is someone else, alone at one of the talker's places."""

    clip: Clip
    mixture: Tensor
    enrollment: Tensor


def record(speech: Path, talker: list[Tensor], rival: list[Tensor], count: int) -> list[Take]:
    """`talker` and `rival` are the responses of the places where each may be."""
    random = np.random.default_rng(0)
    clips = [clip for clip in find_speech(speech) if SECONDS[0] <= clip.seconds() <= SECONDS[1]]

    def hear(voice: np.ndarray, places: list[Tensor]) -> Tensor:
        heard = fftconvolve(voice[None], places[random.integers(len(places))].numpy(), axes=1)
        heard = heard[:, : len(voice)] / heard[0].std()
        return torch.tensor(heard + 10 ** (HISS_DB / 20) * random.normal(size=heard.shape)).float()

    def take(clip: Clip) -> Take:
        others = [other for other in clips if other.speaker != clip.speaker]
        first, second = (others[n].read().numpy() for n in random.integers(len(others), size=2))
        voice, gain = clip.read().numpy(), 10 ** (random.uniform(*RIVAL_DB) / 20)
        mixture = hear(voice, talker) + gain * hear(np.resize(first, len(voice)), rival)
        return Take(clip, mixture / 50, hear(second[: ENROLLMENT_SECONDS * RATE], talker) / 50)

    return [take(clips[n]) for n in random.permutation(len(clips))[:count]]


def fine_tune(takes: list[Take], flags: Sequence[str]) -> FrontEnd:
    with tempfile.TemporaryDirectory() as name:
        listing, model = Path(name, "train.jsonl"), Path(name, "tuned.pt")
        with listing.open("w") as lines:
            for number, (clip, mixture, _) in enumerate(takes):
                write_audio(path := Path(name, f"{number}.wav"), mixture, RATE)
                print(json.dumps({"mixture": str(path), "text": clip.text}), file=lines)
        if status := cli.main(["finetune", str(listing), "-o", str(model), *flags]):
            raise SystemExit(status)
        return FrontEnd.load(model)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog="Other flags go to `finetune`.")
    parser.add_argument("train", type=Path, help="a folder in LibriSpeech's layout")
    parser.add_argument("test", type=Path, help="one with other speakers")
    for who in ("talker", "rival"):
        parser.add_argument(f"--{who}", type=Path, nargs="+", required=True, help="responses")
    parser.add_argument("--channels", type=int, nargs="+", default=[0, 2, 4])
    parser.add_argument("--takes", type=int, nargs=2, default=(60, 16), metavar=("TRAIN", "TEST"))
    parser.add_argument("--whisper", help=f"for word error rates, {whisper.HELP}")
    options, flags = parser.parse_known_args(arguments)
    talker, rival = (
        [read_audio(path)[options.channels] for path in paths]
        for paths in (options.talker, options.rival)
    )
    tuned = fine_tune(record(options.train, talker, rival, options.takes[0]), flags)
    shipped = FrontEnd.pretrained(dereverberate=True)
    systems: dict[str, Callable[[Take], Tensor]] = {
        "one microphone": lambda take: take.mixture,
        "pretrained": lambda take: shipped(take.mixture),
        "enrolled": lambda take: shipped(take.mixture, enrollment=take.enrollment),
        "fine-tuned": lambda take: tuned(take.mixture),
    }
    takes = record(options.test, talker, rival, options.takes[1])
    transcribe = options.whisper and whisper.load_whisper(options.whisper)
    for name, system in systems.items():
        with torch.no_grad():
            voices = [system(take)[0] for take in takes]
        scores = [estoi(take.clip.read(), y) for take, y in zip(takes, voices, strict=True)]
        line = f"{name:15} ESTOI {statistics.mean(scores):.1f}, at worst {min(scores):.1f}"
        if transcribe:
            said = [normalize(take.clip.text) for take in takes]
            line += f"; word errors {error_rate([normalize(transcribe(y)) for y in voices], said)}"
        print(line, flush=True)


if __name__ == "__main__":
    main()
