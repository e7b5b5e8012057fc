"""Loading torchaudio, whose compiled part fails beside a torch that it was not built for."""

import importlib
from importlib import metadata
from types import ModuleType

import torch

from torchdiva.io.audio.base import AudioError


def load_torchaudio(purpose: str) -> ModuleType:
    """The module, or an `AudioError` that says why `purpose` cannot be served."""
    try:
        return importlib.import_module("torchaudio")
    except (ImportError, OSError, RuntimeError) as error:
        # torch says only which file did not load. The system's error beneath it says why.
        cause = str(error.__cause__ or error).strip().partition("\n")[0].rstrip(".")
        raise AudioError(
            f"{purpose} needs torchaudio, and {_installed()} does not load beside torch "
            f"{torch.__version__} ({cause}); install a torchaudio that fits this torch"
        ) from error


def _installed() -> str:
    try:
        return f"version {metadata.version('torchaudio')}"
    except metadata.PackageNotFoundError:
        return "it"
