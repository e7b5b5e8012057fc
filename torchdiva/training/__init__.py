"""Lightning modules and data for training through the layer. They need the `training` extra."""

from torchdiva.training.batches import Batch
from torchdiva.training.enhancement import Enhancement
from torchdiva.training.manifest import ManifestData
from torchdiva.training.scenes import Conditions
from torchdiva.training.simulated import SimulatedData
from torchdiva.training.stored import store_front_end
from torchdiva.training.supervision import SupervisedIterations

__all__ = [
    "Batch",
    "Conditions",
    "Enhancement",
    "ManifestData",
    "SimulatedData",
    "SupervisedIterations",
    "store_front_end",
]
