"""Lightning modules and data for training through the layer."""

from torchdiva.training.batches import Batch
from torchdiva.training.candidates import CandidateEnhancement
from torchdiva.training.enhancement import Enhancement
from torchdiva.training.manifest import ManifestData
from torchdiva.training.recognition import Recognition
from torchdiva.training.scenes import Conditions
from torchdiva.training.simulated import SimulatedData
from torchdiva.training.stored import store_front_end
from torchdiva.training.streams.data import StreamData
from torchdiva.training.streams.enhancement import StreamEnhancement

__all__ = [
    "Batch",
    "CandidateEnhancement",
    "Conditions",
    "Enhancement",
    "ManifestData",
    "Recognition",
    "SimulatedData",
    "StreamData",
    "StreamEnhancement",
    "store_front_end",
]
