"""`torchdiva extract`: its flags, and the call to `torchdiva.corpus.extract`."""

import argparse
import re
import warnings
from dataclasses import fields
from pathlib import Path
from typing import Any

from torchdiva import options

SUMMARY = "Extract the talker from a multichannel recording, a corpus, or each turn of a meeting."

# The defaults that are no single value.
_USUALLY = {
    "num_blocks": "as many as the length takes",
    "num_iterations": "4, or 12 to dereverberate or for several sources",
    "num_talkers": "as many as are found",
    "channels": "all",
    "ref_channel": "the first in use; auto for turns with --dereverberate, and with --diarize",
    "rate": "the input's, or the model's",
    "encoding": "float32, or pcm24 for FLAC",
    "devices": "1, or the launcher's",
    "num_nodes": "1, or the launcher's",
    "memory": f"{options.BATCH_MB} and {options.WINDOW_MB} on a CPU, half of what is free on a GPU",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s INPUT [INPUT ...] -o OUTPUT [options]"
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
        help="a .wav or .flac file for one recording, or a folder for any number",
    )
    _add_layer_flags(parser.add_argument_group("extraction"))
    _add_steering_flags(parser.add_argument_group("choosing the talker"))
    _add_audio_flags(parser.add_argument_group("audio"))
    _add_run_flags(parser.add_argument_group("running"))


def run(arguments: argparse.Namespace) -> bool:
    from torchdiva.corpus import Settings, extract
    from torchdiva.corpus.running.console import Console
    from torchdiva.geometry import read_geometry

    given = {name: value for name, value in vars(arguments).items() if value is not None}
    del given["run"]
    if arguments.geometry:
        with warnings.catch_warnings(record=True, action="always") as doubts:
            given["geometry"] = read_geometry(arguments.geometry)
        for doubt in doubts or ():
            Console().warn(str(doubt.message))
    if arguments.directions:
        given["directions"] = tuple(arguments.directions)
    settings = Settings(**{f.name: given.pop(f.name) for f in fields(Settings) if f.name in given})
    return all(report.status != "failed" for report in extract(**given, settings=settings))


def _add_layer_flags(group: argparse._ArgumentGroup) -> None:
    _add(group, "num_sources", "talkers to extract, each to its own file", int, "N")
    _add(group, "keep", "one talker, or all who speak in one signal")
    _add_switch(group, "--dereverberate", "aim at the dry speech; one channel will then do")
    _add(group, "num_blocks", "blocks of time per window; 1 is a static model", int, "N")
    _add(group, "num_iterations", "Newton iterations", int, "N")
    _add(group, "scheme", "how several sources are kept apart")
    _add(group, "source_model", "what a source is assumed to look like")
    _add(
        group,
        "model",
        "a trained source model, whose settings become the defaults",
        str,
        "pretrained|CHECKPOINT",
    )
    _add(group, "hessian", "the Hessian of the Newton step")
    _add(group, "scaling", "as at the reference, unit variance, or on all microphones")
    _add(group, "backend", "fused CPU kernels, or plain torch")
    _add(group, "window", "cut longer recordings into windows", float, "SECONDS")
    group.add_argument(
        "--no-refine",
        dest="refine",
        action="store_false",
        default=None,
        help="skip the last stage: the Wiener filter, or the gains of a model or of --turns",
    )
    _add_switch(group, "--published", "the paper's algorithm, with the paper's defaults")


def _add_steering_flags(group: argparse._ArgumentGroup) -> None:
    _add(group, "turns", "who speaks when: RTTM, a TextGrid, a table or the like", Path, "FILE")
    _add_switch(group, "--diarize", "find the turns from the array, and write them as RTTM")
    _add(group, "num_talkers", "with --diarize, how many speak", int, "N")
    _add_switch(group, "--tracks", "with turns, also a full-length track for each talker")
    _add(
        group,
        "geometry",
        "x y [z] in metres for each microphone: a table, JSON or .npy",
        Path,
        "FILE",
    )
    group.add_argument(
        "--direction",
        dest="directions",
        action="append",
        type=_parse_path,
        metavar="AZIMUTH[:ELEVATION][,...]",
        help="in degrees, or several along a path; repeat the flag for more talkers",
    )
    _add(group, "mixing", "a .npy file of mixing vectors, instead", str, "FILE")
    _add_switch(group, "--start-only", "steer only the start, and go on blindly")


def _add_audio_flags(group: argparse._ArgumentGroup) -> None:
    numbering = "as numbered in file names or manifests, or from 0 within one file"
    _add(group, "channels", f"such as 1,3-6, {numbering}", _parse_channels, "LIST")
    _add(
        group,
        "ref_channel",
        "the microphone at which the talker is heard",
        _parse_reference,
        "N|auto",
    )
    _add(group, "rate", "resample to this rate first", int, "HZ")
    _add(group, "decoder", "what reads the audio; torchaudio needs FFmpeg")
    _add(group, "encoding", "the sample format of the outputs")


def _add_run_flags(group: argparse._ArgumentGroup) -> None:
    _add(group, "device", "auto takes CUDA where there is one")
    _add(group, "devices", "processes per node, one per GPU", int, "N")
    _add(group, "num_nodes", "machines that share the run", int, "N")
    _add(group, "memory", "working memory of a batch or a window", float, "MB")
    _add_switch(group, "--overwrite", "redo finished recordings")
    _add_switch(group, "--plot", "draw spectrograms, before and after")
    group.add_argument("-q", "--quiet", action="store_true", help="print only problems")


def _add(
    group: argparse._ArgumentGroup,
    name: str,
    meaning: str,
    parse: Any = str,
    metavar: str | None = None,
) -> None:
    """A flag that is None unless given, so that a model's own setting can take its place."""
    choices = options.CHOICES.get(name)
    default = _USUALLY.get(name) or (choices[0] if choices else options.DEFAULTS.get(name))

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
    )


def _add_switch(group: argparse._ArgumentGroup, flag: str, meaning: str) -> None:
    group.add_argument(flag, action="store_true", default=None, help=meaning)


def _parse_path(text: str) -> tuple[tuple[float, float], ...]:
    try:
        pairs = (part.partition(":") for part in text.split(","))
        return tuple((float(azimuth), float(elevation or 0)) for azimuth, _, elevation in pairs)
    except ValueError:
        message = f"expected degrees like 30, 30:15 or 30,45,60, found {text!r}"
        raise argparse.ArgumentTypeError(message) from None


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
