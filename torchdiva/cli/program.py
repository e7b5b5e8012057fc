"""Choosing the command, and turning its errors into one line and an exit status."""

import argparse
import gc
import importlib
import math
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import metadata
from typing import Any, NoReturn

from torchdiva.cli import compile as compile_kernels
from torchdiva.cli import demo, extract, finetune, stream, transcribe
from torchdiva.kernels.deferring import Deferral, deferring

_FAILED, _WRONG_USAGE, _INTERRUPTED = 1, 2, 130
# Compiling takes 20 to 50 s. A job that needs less than this of plain torch is better off without.
_SECONDS_WITHOUT_COMPILER = 12


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        """One line, where argparse would bury it under the whole usage."""
        self.exit(_WRONG_USAGE, f"error: {message} (see `{self.prog} --help`)\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line `argv`, by default that of the process, and return the exit status."""
    parser = _make_parser()
    arguments = parser.parse_args(argv)
    is_live = hasattr(arguments, "begin")
    if is_live and (problem := arguments.begin(arguments)):
        parser.exit(_WRONG_USAGE, f"error: {problem}\n")
    is_whole_process = argv is None
    defers = is_whole_process and getattr(arguments, "backend", None) != "fused"
    with (
        deferring(_SECONDS_WITHOUT_COMPILER if defers else 0) as deferral,
        _interrupting_once(deferral, ends_process=is_whole_process),
    ):
        try:
            return _run(arguments, deferral, is_whole_process=is_whole_process)
        except KeyboardInterrupt:
            if not is_live:  # That is how a stream usually ends.
                print("error: interrupted; finished outputs are kept", file=sys.stderr)
            return _INTERRUPTED


def _run(arguments: argparse.Namespace, deferral: Deferral, *, is_whole_process: bool) -> int:
    if is_whole_process:
        _keep_freed_memory()
        _load_libraries()
    # These load torch, which --help and a wrong flag should not wait for.
    from torchdiva.corpus.errors import CorpusError, describe_os_error, first_line
    from torchdiva.corpus.running.console import Console

    try:
        has_succeeded = arguments.run(arguments)
        if deferral.spent and deferral.holds:
            Console(quiet=getattr(arguments, "quiet", False)).note(
                "Plain torch stood in for kernels that are not compiled yet, since this job was "
                "short. `torchdiva compile` makes later jobs faster."
            )
        return 0 if has_succeeded else _FAILED
    except (ValueError, TypeError) as error:
        message, status = first_line(error), _WRONG_USAGE
    except CorpusError as error:
        message, status = str(error), _FAILED
    except OSError as error:
        message, status = describe_os_error(error), _FAILED
    Console().error(message)
    return status


def _load_libraries() -> None:
    """Out of the garbage collector's sight, which would go through them for a second in all."""
    gc.disable()
    try:
        importlib.import_module("torchdiva.nn.front_end")
    finally:
        gc.freeze()
        gc.enable()


def _keep_freed_memory() -> None:
    """Have torch's temporaries use their pages again, which saves a tenth of the time.

    glibc keeps freed blocks up to the size of the largest that it has unmapped, if that is below
    32 MB. That holds for the whole process, so the command does it and the library does not. The
    block is never touched, and costs nothing with another allocator.
    """
    import numpy as np

    np.empty(31 << 20, np.uint8)


@contextmanager
def _interrupting_once(deferral: Deferral, *, ends_process: bool) -> Iterator[None]:
    """A second Ctrl-C must not break into the clearing up after the first, or into the exit."""

    afterwards: Any = signal.default_int_handler

    def interrupt(*_: object) -> None:
        nonlocal afterwards
        deferral.allowance = math.inf  # Workers finish their batches sooner without compiling.
        if ends_process:
            afterwards = signal.SIG_IGN
        if not isinstance(sys.exception(), KeyboardInterrupt):
            raise KeyboardInterrupt

    is_ours = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not is_ours or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, afterwards)


def _make_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="torchdiva",
        description="Blind extraction of talkers, also moving ones, from microphone arrays.",
    )
    parser.add_argument("--version", action="version", version=f"torchdiva {_version()}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    modules = {
        "extract": extract,
        "transcribe": transcribe,
        "stream": stream,
        "finetune": finetune,
        "demo": demo,
        "compile": compile_kernels,
    }
    for name, module in modules.items():
        command = commands.add_parser(name, help=module.SUMMARY, description=module.SUMMARY)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def _version() -> str:
    try:
        return metadata.version("torchdiva")
    except metadata.PackageNotFoundError:
        return "(not installed)"
