"""`torchdiva demo`: its flags, and the table that it prints."""

import argparse
from pathlib import Path

SUMMARY = (
    "Extract a simulated walking talker from noise, dereverberate a distant one, and find who "
    "speaks when in a conversation. Needs no data."
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("torchdiva-demo"),
        metavar="FOLDER",
        help="where the audio and the pictures go (default: %(default)s)",
    )
    parser.add_argument(
        "--overwrite", action="store_true", help="also replace files that are not the demo's own"
    )


def run(arguments: argparse.Namespace) -> bool:
    from torchdiva.corpus.running.console import Console
    from torchdiva.demo.comparison import (
        check_folder,
        run_conversation_demo,
        run_demo,
        run_distant_demo,
    )
    from torchdiva.demo.radio import write_radio_corpus

    if not arguments.overwrite:
        check_folder(arguments.output)
    print("A talker walks past six microphones in a noisy room.", flush=True)
    with Console().announcing_compilation():
        result = run_demo(arguments.output)
    print(f"Extracted on the {result.backend} kernels. SDR gain over microphone 0:")
    for trial in result.trials:
        print(f"  {trial.label:10} {trial.gain:+5.1f} dB   {trial.path}")
    print(f"Listen to {result.mixture_path} first, and see {result.picture_path}.")
    print("Now the talker is 3 m away in a hall.", flush=True)
    heard, dry, picture = run_distant_demo(arguments.output)
    print(f"Listen to {heard}, then to {dry}, and see {picture}.")
    print("Now three people talk, and one of them walks. Found from the array alone:", flush=True)
    with Console().announcing_compilation():
        talk = run_conversation_demo(arguments.output)
    for (name, turns), path in zip(talk.turns.items(), talk.voice_paths, strict=True):
        times = ", ".join(f"{start:.1f}-{start + duration:.1f} s" for start, duration in turns)
        print(f"  {name:10} {times:26} {path}")
    print(f"Listen to {talk.mixture_path} first, and see {talk.picture_path}.")
    listing = write_radio_corpus(arguments.output / "radio")
    print(f"Last, a talker beside a louder radio, to try `torchdiva finetune` on: {listing}")
    return True
