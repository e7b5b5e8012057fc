"""`torchdiva stream`: its flags, its pipes, and the call to `torchdiva.piping`."""

import argparse
import sys
from contextlib import redirect_stdout, suppress
from dataclasses import fields

from torchdiva._utils import options
from torchdiva.cli import flags
from torchdiva.piping.intake import Intake

SUMMARY = "Extract the talker live: raw PCM from standard input, and the voice to standard output."
# The input that may wait, which is enough for a first run's compiling.
_MAX_WAITING_SECONDS, _MAX_WAITING_BYTES = 180, 1 << 27


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "RECORDER | %(prog)s --input-channels N [options] | LISTENER"
    audio = parser.add_argument_group("audio")
    flags.add(audio, "input_channels", "how many are interleaved", int, "N", required=True)
    flags.add(audio, "rate", "of the input and the output", int, "HZ", default=16000)
    for name, side in ("--input-encoding", "input"), ("--encoding", "output"):
        audio.add_argument(
            name,
            choices=options.SAMPLE_BYTES,
            default="pcm16",
            help=f"the little-endian sample format of the {side} (default: %(default)s)",
        )
    flags.add_channels(audio, is_live=True)

    extraction = parser.add_argument_group("extraction")
    flags.add(extraction, "keep", "one talker, or all who speak in one signal")
    flags.add_enrollment(extraction)
    flags.add(
        extraction, "model", "a trained model", str, "pretrained|CHECKPOINT", default="pretrained"
    )
    flags.add(extraction, "latency", "the most that the output lags", float, "SECONDS", default=0.2)
    flags.add_quiet(extraction)
    # Plain torch must not stand in for the kernels, which would then compile in the middle.
    parser.set_defaults(backend="fused", begin=begin)


def begin(arguments: argparse.Namespace) -> str | None:
    """Start reading before torch is loaded, or a recorder would overrun. Returns what is wrong."""
    if sys.stdin is None or sys.stdin.isatty():
        return "expected raw PCM on standard input, as from `arecord -t raw |`"
    if sys.stdout is None or sys.stdout.isatty():
        return "expected a pipe or a file on standard output, which gets raw PCM"
    unit = arguments.input_channels * options.SAMPLE_BYTES[arguments.input_encoding]
    capacity = min(unit * arguments.rate * _MAX_WAITING_SECONDS, _MAX_WAITING_BYTES)
    arguments.intake = Intake(sys.stdin.fileno(), capacity)
    return None


def run(arguments: argparse.Namespace) -> bool:
    from torchdiva.piping.job import StreamJob

    given, output = flags.given(arguments), sys.stdout.fileno()
    job = StreamJob(**{f.name: given[f.name] for f in fields(StreamJob) if f.name in given})
    # A listener that has heard enough closes the pipe.
    with redirect_stdout(sys.stderr), suppress(BrokenPipeError):
        job.run(arguments.intake, output)
    return True
