"""`torchdiva finetune`: its flags, and the call to `torchdiva.finetuning`."""

import argparse
import os
import warnings
from pathlib import Path

from torchdiva._utils import options
from torchdiva.cli import flags

SUMMARY = "Teach the front end whom to extract, from your recordings and their transcripts."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s LIST -o MODEL [options]"
    parser.add_argument(
        "listing",
        type=Path,
        metavar="LIST",
        help="JSON Lines with `mixture`, and `text` or `targets`; or lhotse cuts",
    )
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        required=True,
        metavar="MODEL",
        help="the file to write; MODEL.run gets the checkpoint and the logs for TensorBoard",
    )
    training = parser.add_argument_group("training")
    flags.add_recognizer(training, options.TEACHER)
    training.add_argument(
        "--model",
        metavar="pretrained|CHECKPOINT",
        help="the front end to start from (default: the pretrained one that dereverberates)",
    )
    flags.add(training, "steps", "so many recordings are learnt from, one by one", int, "N")

    running = parser.add_argument_group("running")
    flags.add_device(running)
    flags.add_switch(running, "--overwrite", "start again, and replace the output")
    flags.add_quiet(running)


def run(arguments: argparse.Namespace) -> bool:
    # The library reads this when it is imported. Its advice is about its own trainer.
    os.environ.setdefault("TRANSFORMERS_VERBOSITY", "error")

    from torchdiva.corpus.running.console import Console
    from torchdiva.finetuning.job import finetune

    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: Console().warn(str(message))
        finetune(**flags.given(arguments))
    return True
