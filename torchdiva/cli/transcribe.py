"""`torchdiva transcribe`: its flags, and the call to `torchdiva.transcription.transcribe`."""

import argparse
import os
import warnings
from pathlib import Path

from torchdiva import options
from torchdiva.cli.extract import _add, _add_switch, _parse_channels, _parse_reference

SUMMARY = "Write who said what and when in a recording or a corpus: SegLST, subtitles and text."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s INPUT [INPUT ...] -o FOLDER [options]"
    parser.add_argument(
        "inputs",
        nargs="+",
        type=Path,
        metavar="INPUT",
        help="audio file, folder, Kaldi wav.scp or data folder, or lhotse recordings or cuts",
    )
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        required=True,
        metavar="FOLDER",
        help="gets NAME.json, NAME.srt and NAME.txt for each recording",
    )
    words = parser.add_argument_group("recognition")
    words.add_argument(
        "--recognizer",
        default=options.RECOGNIZER,
        metavar="NAME|FOLDER",
        help="a Whisper or CTC model from Hugging Face (default: %(default)s)",
    )
    _add(words, "language", "for Whisper, such as de or German (default: detected)", str, "NAME")

    audio = parser.add_argument_group("extraction")
    _add(audio, "turns", "who speaks when, such as RTTM (default: found)", Path, "FILE")
    _add(audio, "num_talkers", "without --turns, how many speak", int, "N")
    audio.add_argument(
        "--model",
        default="pretrained",
        metavar="pretrained|CHECKPOINT",
        help="the front end's trained source model (default: %(default)s)",
    )
    _add(audio, "channels", "such as 1,3-6, numbered as for extract", _parse_channels, "LIST")
    _add(
        audio,
        "ref_channel",
        "the microphone at which the talkers are heard",
        _parse_reference,
        "N|auto",
    )
    _add(audio, "window", "cut longer recordings into windows", float, "SECONDS")

    running = parser.add_argument_group("running")
    _add(running, "device", "auto takes CUDA where there is one")
    _add(running, "memory", "working memory of a window", float, "MB")
    _add_switch(running, "--overwrite", "redo finished turns, and replace edited transcripts")
    running.add_argument("-q", "--quiet", action="store_true", help="print only problems")


def run(arguments: argparse.Namespace) -> bool:
    from torchdiva.corpus import Settings
    from torchdiva.corpus.running.console import Console
    from torchdiva.transcription import transcribe

    # The library reads this when it is imported. Its advice is for those who train models.
    os.environ.setdefault("TRANSFORMERS_VERBOSITY", "error")

    given = {name: value for name, value in vars(arguments).items() if value is not None}
    del given["run"]
    names = given.keys() & {"model", "channels", "ref_channel", "window"}
    settings = Settings(dereverberate=True, **{name: given.pop(name) for name in names})
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: Console().warn(str(message))
        transcripts = transcribe(**given, settings=settings)
    return not any(transcript.errors for transcript in transcripts)
