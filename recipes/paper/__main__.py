"""Run the paper's experiments, and write their tables and figures."""

import argparse
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import torch

from recipes.paper import case_study, extraction, five_speakers, semi_online, separation
from recipes.paper.study import Study
from torchdiva.io.audio.base import AudioError

EXPERIMENTS = {
    "five_speakers": five_speakers.run,
    "extraction": extraction.run,
    "c1": separation.run_c1,
    "c2": separation.run_c2,
    "table_1": semi_online.run,
    "case_study": case_study.run,
}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m recipes.paper", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=EXPERIMENTS, default=list(EXPERIMENTS))
    parser.add_argument("-o", "--output", type=Path, default=Path("runs/paper"))
    parser.add_argument("--quick", action="store_true", help="a few small trials of each")
    parser.add_argument("--trials", type=_count, help="in place of the paper's counts")
    parser.add_argument(
        "--baseline-trials", type=partial(_count, least=0), help="fewer for BOGIVE_w, which is slow"
    )
    parser.add_argument("--speech", type=Path, help="a folder in LibriSpeech's layout")
    parser.add_argument(
        "--recording",
        type=Path,
        nargs="+",
        help="for the case study: a multichannel file, a file for each channel, or any of CHiME's",
    )
    parser.add_argument("--whisper", help="a Whisper model, by its size, name or folder")
    options = vars(parser.parse_args(arguments))
    names, study = options.pop("only"), Study(**options)
    for path in (
        study.speech,
        *(case_study.channel_files(study.recording) if study.recording else ()),
    ):
        if path is not None and not path.exists():
            parser.error(f"{path} does not exist")
    study.output.mkdir(parents=True, exist_ok=True)
    try:
        with torch.no_grad():
            for name in names:
                EXPERIMENTS[name](study)
    except (AudioError, ValueError) as error:
        raise SystemExit(f"error: {error}") from error


def _count(text: str, least: int = 1) -> int:
    if int(text) < least:
        raise argparse.ArgumentTypeError(f"expected at least {least}, found {text}")
    return int(text)


if __name__ == "__main__":
    main()
