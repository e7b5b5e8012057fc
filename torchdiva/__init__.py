"""Blind extraction of moving talkers: FastDIVA as a batched, differentiable PyTorch layer."""

from typing import TYPE_CHECKING

from torchdiva.options import is_the_command

# These load torch and register the operators, which an exported program counts on. Only the
# command goes without, so that it can read its flags first.
if TYPE_CHECKING or not is_the_command():
    from torchdiva import metrics, simulation, source_models, steering, theory
    from torchdiva import unpickling as _unpickling  # noqa: F401
    from torchdiva.beamformer import Beamformer
    from torchdiva.diarization import diarize
    from torchdiva.front_end import FrontEnd
    from torchdiva.layer import FastDIVA
    from torchdiva.long_form.extraction import extract_long
    from torchdiva.online import OnlineState, SemiOnline
    from torchdiva.streaming import StreamingFrontEnd
    from torchdiva.wpe import WPE

__all__ = [
    "WPE",
    "Beamformer",
    "FastDIVA",
    "FrontEnd",
    "OnlineState",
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
