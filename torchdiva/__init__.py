"""Blind extraction of moving talkers: FastDIVA as a batched, differentiable PyTorch layer."""

from typing import TYPE_CHECKING

from torchdiva import _compat
from torchdiva._utils.options import is_the_command

# These load torch and register the operators, which an exported program counts on. Only the
# command goes without, so that it can read its flags first.
if TYPE_CHECKING or not is_the_command():
    from torchdiva import metrics, simulation, source_models, steering, theory
    from torchdiva.diarization import diarize
    from torchdiva.nn.beamformer import Beamformer
    from torchdiva.nn.front_end import FrontEnd
    from torchdiva.nn.layer import FastDIVA
    from torchdiva.nn.long_form.extraction import extract_long
    from torchdiva.nn.online import OnlineState, SemiOnline
    from torchdiva.nn.pilot import Pilot
    from torchdiva.nn.streaming import StreamingFrontEnd
    from torchdiva.nn.wpe import WPE

__all__ = [
    "WPE",
    "Beamformer",
    "FastDIVA",
    "FrontEnd",
    "OnlineState",
    "Pilot",
    "SemiOnline",
    "StreamingFrontEnd",
    "diarize",
    "extract_long",
    "metrics",
    "simulation",
    "source_models",
    "steering",
    "theory",
]

_compat.install()
if not TYPE_CHECKING:  # Or a type checker would accept any name.
    __getattr__ = _compat.old_module
