"""`torchdiva extract`: its flags, and the call to `torchdiva.corpus.extract`."""

import argparse
import warnings
from dataclasses import fields
from pathlib import Path

from torchdiva.cli import flags

SUMMARY = "Extract the talker from a multichannel recording, a corpus, or each turn of a meeting."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s INPUT [INPUT ...] -o OUTPUT [options]"
    flags.add_inputs(parser)
    parser.add_argument(
        "-o",
        "--output",
        type=flags.parse_path,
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
    from torchdiva.io.geometry import read_geometry

    given = flags.given(arguments)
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
    flags.add(group, "num_sources", "talkers to extract, each to its own file", int, "N")
    flags.add(group, "keep", "one talker, or all who speak in one signal")
    flags.add_switch(group, "--dereverberate", "aim at the dry speech; one channel will then do")
    flags.add(group, "num_blocks", "blocks of time per window; 1 is a static model", int, "N")
    flags.add(group, "num_iterations", "Newton iterations", int, "N")
    flags.add(group, "scheme", "how several sources are kept apart")
    flags.add(group, "source_model", "what a source is assumed to look like")
    flags.add(
        group,
        "model",
        "a trained source model, whose settings become the defaults",
        str,
        "pretrained|CHECKPOINT",
    )
    flags.add(group, "hessian", "the Hessian of the Newton step")
    flags.add(group, "scaling", "as at the reference, unit variance, or on all microphones")
    flags.add(group, "backend", "fused loops for a CPU, triton kernels for a GPU, or plain torch")
    flags.add_window(group)
    group.add_argument(
        "--no-refine",
        dest="refine",
        action="store_false",
        default=None,
        help="skip the last stage: the Wiener filter, or the gains of a model or of --turns",
    )
    flags.add_switch(group, "--published", "the paper's algorithm, with the paper's defaults")


def _add_steering_flags(group: argparse._ArgumentGroup) -> None:
    flags.add_enrollment(group)
    flags.add(
        group, "turns", "who speaks when: RTTM, a TextGrid, a table or the like", Path, "FILE"
    )
    flags.add_switch(group, "--diarize", "find the turns from the array, and write them as RTTM")
    flags.add(group, "num_talkers", "with --diarize, how many speak", int, "N")
    flags.add_switch(group, "--tracks", "with turns, also a full-length track for each talker")
    flags.add(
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
        type=_parse_directions,
        metavar="AZIMUTH[:ELEVATION][,...]",
        help="in degrees, or several along a path; repeat the flag for more talkers",
    )
    flags.add(group, "mixing", "a .npy file of mixing vectors, instead", str, "FILE")
    flags.add_switch(group, "--start-only", "steer only the start, and go on blindly")


def _add_audio_flags(group: argparse._ArgumentGroup) -> None:
    flags.add_channels(group)
    flags.add(
        group, "rate", "resample to this rate first; a model then keeps the whole band", int, "HZ"
    )
    flags.add(group, "decoder", "what reads the audio; torchaudio needs FFmpeg")
    flags.add(group, "encoding", "the sample format of the outputs")


def _add_run_flags(group: argparse._ArgumentGroup) -> None:
    flags.add_device(group)
    flags.add(group, "devices", "processes per node, one per GPU", int, "N")
    flags.add(group, "num_nodes", "machines that share the run", int, "N")
    flags.add(group, "memory", "working memory of a batch or a window", float, "MB")
    flags.add_switch(group, "--overwrite", "redo finished recordings, and replace other files")
    flags.add_switch(group, "--plot", "draw spectrograms, before and after")
    flags.add_quiet(group)


def _parse_directions(text: str) -> tuple[tuple[float, float], ...]:
    try:
        pairs = (part.partition(":") for part in text.split(","))
        return tuple((float(azimuth), float(elevation or 0)) for azimuth, _, elevation in pairs)
    except ValueError:
        message = f"expected degrees like 30, 30:15 or 30,45,60, found {text!r}"
        raise argparse.ArgumentTypeError(message) from None
