"""Word errors on a run's test data, behind its front end before and after fine-tuning."""

import argparse
import warnings
from collections.abc import Sequence
from pathlib import Path

import torch

from recipes.asr.pretrained import Pretrained
from recipes.asr.recognition import Recognition, transcripts
from recipes.command_line import run
from recipes.error_rates import error_rate
from torchdiva import FrontEnd
from torchdiva.io.audio.base import AudioError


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
    for stage, front_end in {"before": cli.model.front_end, "after": tuned}.items():
        said, heard = list[str](), [list[str]() for _ in recognizers]
        for batch in cli.datamodule.test_dataloader():
            said += map(own.normalize, transcripts(batch))
            voice = front_end.to(device).eval()(batch.mixture.to(device), batch.lengths)[:, 0]
            for texts, recognizer in zip(heard, recognizers, strict=True):
                texts += map(own.normalize, recognizer.to(device).transcribe(voice, batch.lengths))
        for texts, recognizer in zip(heard, recognizers, strict=True):
            print(f"{recognizer.name}, {stage}: {error_rate(texts, said)}", flush=True)


if __name__ == "__main__":
    main()
