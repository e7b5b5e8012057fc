"""`torchdiva transcribe`: its flags, and the call to `torchdiva.transcription.transcribe`."""

import argparse
import os
import warnings
from pathlib import Path

from torchdiva._utils import options
from torchdiva.cli import flags

SUMMARY = "Write who said what and when in a recording or a corpus: SegLST, subtitles and text."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s INPUT [INPUT ...] -o FOLDER [options]"
    flags.add_inputs(parser)
    parser.add_argument(
        "-o",
        "--output",
        type=flags.parse_path,
        required=True,
        metavar="FOLDER",
        help="gets NAME.json, NAME.srt and NAME.txt for each recording",
    )
    recognition = parser.add_argument_group("recognition")
    flags.add_recognizer(recognition, options.RECOGNIZER)
    recognition.add_argument(
        "--no-speech-check",
        dest="check_speech",
        action="store_false",
        default=None,
        help="recognise all of each turn, such as a distant whisper; noise may then get words",
    )

    audio = parser.add_argument_group("extraction")
    flags.add(audio, "turns", "who speaks when, such as RTTM (default: found)", Path, "FILE")
    flags.add(audio, "num_talkers", "without --turns, how many speak", int, "N")
    audio.add_argument(
        "--model",
        default="pretrained",
        metavar="pretrained|CHECKPOINT",
        help="the front end's trained source model (default: %(default)s)",
    )
    flags.add_enrollment(audio)
    flags.add_channels(audio)
    flags.add_window(audio)

    running = parser.add_argument_group("running")
    flags.add_device(running)
    flags.add(running, "memory", "working memory of a window", float, "MB")
    flags.add_switch(running, "--overwrite", "redo finished turns, and replace edited transcripts")
    flags.add_quiet(running)


def run(arguments: argparse.Namespace) -> bool:
    from torchdiva.corpus import Settings
    from torchdiva.corpus.running.console import Console
    from torchdiva.transcription import transcribe

    # The library reads this when it is imported. Its advice is for those who train models.
    os.environ.setdefault("TRANSFORMERS_VERBOSITY", "error")

    given = flags.given(arguments)
    names = given.keys() & {"model", "enrollment", "channels", "loopback", "ref_channel", "window"}
    settings = Settings(dereverberate=True, **{name: given.pop(name) for name in names})
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: Console().warn(str(message))
        transcripts = transcribe(**given, settings=settings)
    return not any(transcript.errors for transcript in transcripts)
