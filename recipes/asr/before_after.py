"""Word errors on a run's test data, behind its front end before and after fine-tuning."""

import argparse
import warnings
from collections.abc import Sequence
from pathlib import Path

import torch

from recipes.asr.pretrained import Pretrained
from recipes.asr.recognition import Recognition
from recipes.command_line import run
from torchdiva import FrontEnd
from torchdiva.io.audio.base import AudioError
from torchdiva.training.recognition import transcripts
from torchdiva.training.word_errors import Comparison, compare


@torch.no_grad()
def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog="Other flags are those of `fit`.")
    parser.add_argument("checkpoint", type=Path, help="what `fit` wrote")
    parser.add_argument(
        "--also", action="append", default=[], metavar="MODEL", help="a further recogniser"
    )
    options, configuration = parser.parse_known_args(arguments)
    warnings.filterwarnings("ignore", "LightningCLI's args parameter")  # It gets only its share.
    try:
        _report(options.checkpoint, options.also, configuration)
    except (AudioError, ImportError, OSError, ValueError) as error:
        raise SystemExit(f"error: {error}") from error


def _report(checkpoint: Path, others: list[str], configuration: list[str]) -> None:
    tuned, cli = FrontEnd.load(checkpoint), run(Recognition, configuration, run=False)
    if not isinstance(own := cli.model.recognizer, Pretrained) or cli.model.front_end is None:
        raise ValueError("Expected a configuration with a front end and a pretrained recogniser.")
    recognizers = [own, *(Pretrained(name, language=own.mono.language) for name in others)]
    device = cli.trainer.strategy.root_device
    front_ends = [front_end.to(device).eval() for front_end in (cli.model.front_end, tuned)]
    said, heard = list[str](), {one.to(device): (list[str](), list[str]()) for one in recognizers}
    for batch in cli.datamodule.test_dataloader():
        said += map(own.normalize, transcripts(batch))
        voices = [each(batch.mixture.to(device), batch.lengths)[:, 0] for each in front_ends]
        for recognizer, stages in heard.items():
            for texts, voice in zip(stages, voices, strict=True):
                texts += map(own.normalize, recognizer.transcribe(voice, batch.lengths))
    results = {one: compare(*stages, said) for one, stages in heard.items()}
    for row in Comparison._fields:
        for recognizer, result in results.items():
            print(f"{recognizer.name}, {row}: {getattr(result, row)}")


if __name__ == "__main__":
    main()
