"""How a flag is declared and parsed, and the flags that several commands have."""

import argparse
import re
from pathlib import Path
from typing import Any

from torchdiva._utils import options

# The defaults that are no single value.
_USUALLY = {
    "num_blocks": "as many as the length takes",
    "num_iterations": "4, or 12 to dereverberate or for several sources",
    "num_talkers": "as many as are found",
    "steps": options.TUNING_STEPS,
    "channels": "all",
    "ref_channel": "the first in use",
    "rate": "the input's, or the model's",
    "encoding": "float32, or pcm24 for FLAC",
    "devices": "1, or the launcher's",
    "num_nodes": "1, or the launcher's",
    "memory": f"{options.BATCH_MB} to {options.WINDOW_MB} on a CPU, half of what is free on a GPU",
}


def given(arguments: argparse.Namespace) -> dict[str, Any]:
    """The values of the flags that were given or have a default of their own."""
    values = vars(arguments).items()
    return {name: value for name, value in values if value is not None and name != "run"}


def add(
    group: argparse._ArgumentGroup,
    name: str,
    meaning: str,
    parse: Any = str,
    metavar: str | None = None,
    **more: Any,
) -> None:
    """A flag that is None unless given, so that a model's own setting can take its place.

    `more` goes to argparse, and may hold a default after all.
    """
    choices = options.CHOICES.get(name)
    default = _USUALLY.get(name) or (choices[0] if choices else options.DEFAULTS.get(name))
    default = more.get("default", default)

    def convert(text: str) -> Any:
        value = parse(text)
        if name in options.LIMITS:
            try:
                options.check_limit(name, value)
            except ValueError as error:
                raise argparse.ArgumentTypeError(str(error)) from None
        return value

    convert.__name__ = parse.__name__  # argparse says "invalid int value" by this name.
    group.add_argument(
        f"--{name.replace('_', '-')}",
        type=convert,
        choices=choices,
        metavar=metavar,
        help=meaning if default is None else f"{meaning} (default: {default})",
        **more,
    )


def add_switch(group: argparse._ArgumentGroup, flag: str, meaning: str) -> None:
    group.add_argument(flag, action="store_true", default=None, help=meaning)


def add_inputs(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "inputs",
        nargs="+",
        type=parse_path,
        metavar="INPUT",
        help="audio file, folder, Kaldi wav.scp or data folder, or lhotse recordings or cuts",
    )


def add_channels(group: argparse._ArgumentGroup, *, is_live: bool = False) -> None:
    numbering = "as numbered in file names or manifests, or from 0 within one file"
    for_turns = "; auto with --diarize, and for turns with --dereverberate"
    if is_live:
        numbering, for_turns = "counted from 0", ""
    add(group, "channels", f"such as 1,3-6, {numbering}", _parse_channels, "LIST")
    add(
        group,
        "loopback",
        "channels with what the device plays, whose echo is removed",
        _parse_channels,
        "LIST",
    )
    add(
        group,
        "ref_channel",
        f"the microphone at which the talker is heard{for_turns}",
        _parse_reference,
        "N|auto",
    )


def add_enrollment(group: argparse._ArgumentGroup) -> None:
    group.add_argument(
        "--enroll",
        dest="enrollment",
        metavar="CLIP",
        help="keep whoever speaks from the same place as the voice in this clip of the same array",
    )


def add_recognizer(group: argparse._ArgumentGroup, default: str) -> None:
    group.add_argument(
        "--recognizer",
        default=default,
        metavar="NAME|FOLDER",
        help="a Whisper or CTC model from Hugging Face (default: %(default)s)",
    )
    add(group, "language", "such as de or German (default: the model's, or detected)", str, "NAME")


def add_window(group: argparse._ArgumentGroup) -> None:
    add(group, "window", "cut longer recordings into windows", float, "SECONDS")


def add_device(group: argparse._ArgumentGroup) -> None:
    add(group, "device", "auto takes CUDA where there is one")


def add_quiet(group: argparse._ArgumentGroup) -> None:
    group.add_argument("-q", "--quiet", action="store_true", help="print only problems")


def parse_path(text: str) -> Path:
    if text == "-":
        raise argparse.ArgumentTypeError(
            "expected a file or folder, found -; for standard input and output use "
            "`torchdiva stream`"
        )
    return Path(text)


def _parse_reference(text: str) -> int | str:
    try:
        return text if text == "auto" else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a number or auto, found {text!r}") from None


def _parse_channels(text: str) -> tuple[int, ...]:
    channels: list[int] = []
    for part in text.split(","):
        span = re.fullmatch(r"\s*(\d{1,4})(?:-(\d{1,4}))?\s*", part)
        if not span or int(span[2] or span[1]) < int(span[1]):
            raise argparse.ArgumentTypeError(f"expected numbers like 1,3-6, found {text!r}")
        channels += range(int(span[1]), int(span[2] or span[1]) + 1)
    return tuple(channels)
