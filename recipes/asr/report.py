"""Word error rates of one recogniser behind each front end, with a still and a moving talker."""

import argparse
from collections.abc import Sequence
from pathlib import Path

import torch

from recipes.asr.recognition import Recognition, load_recognizer
from torchdiva import FrontEnd
from torchdiva.io.audio.base import AudioError
from torchdiva.training import Batch, Conditions
from torchdiva.training.corpora import find_noise, find_speech
from torchdiva.training.rooms import RATE, RoomBank
from torchdiva.training.scenes import Mixer
from torchdiva.training.simulated import Scenes
from torchdiva.training.word_errors import Rate, error_rate

MICROPHONES, SNR = 6, (0.0, 5.0)


def make_batches(options: argparse.Namespace, *, moving: bool, clean: bool) -> list[Batch]:
    """Every utterance, each time in a random room."""
    conditions = Conditions(
        channels=(MICROPHONES, MICROPHONES),
        seconds=None,
        snr=SNR,
        rival=0,
        moving=moving,
        clean=clean,
    )
    mixer = Mixer(find_speech(options.speech), find_noise(options.noise), conditions)
    count = len(mixer.speech) * (1 if clean else options.repeats)
    rooms = RoomBank("test", options.rooms, distant=not options.near)
    scenes = Scenes(mixer, rooms, count, batch_size=4, seed=0)
    return [scenes[index] for index in range(len(scenes))]


def score(module: Recognition, batches: list[Batch]) -> Rate:
    heard = [text for batch in batches for text in module.eval().transcribe(batch)]
    return error_rate(heard, [text for batch in batches for text in batch.texts])


@torch.no_grad()
def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("speech", type=Path, help="the test speakers, in LibriSpeech's layout")
    parser.add_argument("--noise", type=Path, required=True, help="a folder of noises")
    parser.add_argument("--recognizer", type=Path, required=True, help="a checkpoint of cpu.yaml")
    parser.add_argument("--joint", type=Path, nargs="*", default=[], help="those of joint.yaml")
    parser.add_argument("--repeats", type=int, default=2, help="rooms for each utterance")
    parser.add_argument("--rooms", type=int, default=40, help="how many there are to draw from")
    parser.add_argument("--near", action="store_true", help="near talkers in place of distant ones")
    try:
        _report(parser.parse_args(arguments))
    except (AudioError, OSError, ValueError) as error:
        raise SystemExit(f"error: {error}") from error


def _report(options: argparse.Namespace) -> None:
    def behind(front_end: FrontEnd | None, checkpoint: Path = options.recognizer) -> Recognition:
        return Recognition(load_recognizer(checkpoint), front_end=front_end)

    systems = {
        "One microphone": behind(None),
        "Blind": behind(FrontEnd(RATE)),
        "Blind, dereverberating": behind(FrontEnd(RATE, dereverberate=True)),
        "Pretrained": behind(FrontEnd.pretrained()),
        "Pretrained, dereverberating": behind(FrontEnd.pretrained(dereverberate=True)),
    } | {str(path): behind(FrontEnd.load(path), path) for path in options.joint}
    print("Clean speech:", score(behind(None), make_batches(options, moving=False, clean=True)))
    for motion in ("still", "moving"):
        batches = make_batches(options, moving=motion == "moving", clean=False)
        for name, module in systems.items():
            print(f"{name}, {motion}: {score(module, batches)}", flush=True)


if __name__ == "__main__":
    main()
