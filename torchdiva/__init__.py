"""Blind extraction of moving talkers: FastDIVA as a batched, differentiable PyTorch layer."""

from torchdiva import metrics, simulation, source_models, steering, theory
from torchdiva.beamformer import Beamformer
from torchdiva.front_end import FrontEnd
from torchdiva.layer import FastDIVA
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
    "metrics",
    "simulation",
    "source_models",
    "steering",
    "theory",
]
