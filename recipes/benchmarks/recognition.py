"""Whisper's word error rates behind one microphone, the best blind peer, and torchdiva."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from recipes import whisper
from recipes.benchmarks import methods
from recipes.benchmarks.scenes import CONDITIONS, Stage, make_parser
from torchdiva import FastDIVA, FrontEnd
from torchdiva.training.rooms import RATE
from torchdiva.training.word_errors import error_rate, normalize


@torch.no_grad()
def main(arguments: Sequence[str] | None = None) -> None:
    parser = make_parser(__doc__, rooms=40)
    parser.add_argument("--whisper", required=True, help=whisper.HELP)
    parser.add_argument("--conditions", nargs="+", choices=CONDITIONS, default=CONDITIONS[:2])
    options = parser.parse_args(arguments)
    stage, transcribe = Stage.from_options(options), whisper.load_whisper(options.whisper)
    if not all(clip.text for clip in stage.utterances):
        parser.error(f"expected a transcript for every utterance in {options.speech}")
    blind, five = FrontEnd(RATE), methods.five(1, 10)
    systems: dict[str, Callable[[Tensor], Tensor]] = {
        "one microphone": lambda x: x,
        "torchiva FIVE": lambda x: blind.stft.inverse(five(blind.stft(x)), x.shape[-1]),
        "blind": blind,
        "refine=False": FrontEnd(RATE, FastDIVA(refine=False)),
        "pretrained": FrontEnd.pretrained(),
    }
    for condition in options.conditions:
        scenes = stage.scenes(condition)
        for name, system in systems.items():
            heard = [normalize(transcribe(system(scene.mixture)[0])) for scene in scenes]
            rate = error_rate(heard, [normalize(scene.text) for scene in scenes])
            print(f"{condition:14} {name:16} {rate}", flush=True)


if __name__ == "__main__":
    main()
