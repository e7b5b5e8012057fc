"""Training a front end on how its output sounds."""

from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn
from torchmetrics import MeanMetric
from torchmetrics.functional.audio import (
    permutation_invariant_training,
    pit_permutate,
    scale_invariant_signal_distortion_ratio,
)

from torchdiva._utils import checks, precision
from torchdiva.nn.front_end import FrontEnd
from torchdiva.nn.trained import storage
from torchdiva.training.batches import Batch
from torchdiva.training.losses import MEASURES, at_unit_level, weighted_score
from torchdiva.training.optimizing import adamw_with_cosine
from torchdiva.training.stored import FrontEndModule


class Enhancement(FrontEndModule):
    """Brings the outputs close to their targets, in their best order if there are several.

    It logs `loss` and `epoch_loss`, as `validation_gain` and `test_gain` the dB of SI-SDR over
    channel 0, and for TensorBoard some audio.

    Args:
        front_end: A module from (mixture, lengths) to (batch, source, time), such as `FrontEnd`.
        learning_rate: The peak of the schedule.
        measures: What to maximise, each with its weight: "si_sdr", "spectrum" or "envelopes".
            None is SI-SDR alone, which hardly hears the high frequencies.
        weights_from: "pretrained" or a stored front end, whose source model is the start.
    """

    measures: dict[str, float] | None = None  # For modules that were pickled without it.

    def __init__(
        self,
        front_end: nn.Module,
        *,
        learning_rate: float = 3e-3,
        measures: dict[str, float] | None = None,
        weights_from: str | Path | None = None,
    ) -> None:
        super().__init__()
        self.measures = measures
        for name in measures or ():
            checks.choice("each measure", name, MEASURES)
        if weights_from is not None:
            _take_weights(front_end, weights_from)
        self.front_end = front_end
        self.learning_rate = learning_rate
        self.validation_gain, self.test_gain = MeanMetric(), MeanMetric()

    def forward(self, mixture: Tensor, lengths: Tensor | None = None) -> Tensor:
        return self.front_end(mixture, lengths)

    def training_step(self, batch: Batch) -> Tensor:
        loss = -_score(self(batch.mixture, batch.lengths), batch, self.measures).mean()
        self._log_loss(loss, batch)
        return loss

    def validation_step(self, batch: Batch) -> None:
        self.validation_gain.update(self._gain(batch))
        self.log("validation_gain", self.validation_gain, prog_bar=True)

    def test_step(self, batch: Batch) -> None:
        self.test_gain.update(self._gain(batch))
        self.log("test_gain", self.test_gain)

    def predict_step(self, batch: Batch) -> dict[str, Tensor]:
        """Each recording's (source, time) outputs, by name."""
        items = zip(batch.names, self(batch.mixture, batch.lengths), batch.lengths, strict=True)
        return {name: voices[:, :length] for name, voices, length in items}

    def configure_optimizers(self) -> OptimizerLRScheduler:
        return adamw_with_cosine(self, {self.front_end: self.learning_rate})

    def _options(self) -> dict[str, Any]:
        return {"learning_rate": self.learning_rate, "measures": self.measures}

    def _gain(self, batch: Batch) -> Tensor:
        outputs = self(batch.mixture, batch.lengths)
        return _score(outputs, batch) - _score(batch.mixture[:, :1].expand_as(outputs), batch)


def _take_weights(front_end: nn.Module, origin: str | Path) -> None:
    if not isinstance(front_end, FrontEnd) or not storage.is_storable(front_end.layer):
        raise ValueError("Expected a FrontEnd with a Neural source model for weights_from.")
    path = storage.locate(str(origin), dereverberate=front_end.dereverberate)
    weights = FrontEnd.load(path).layer.source_model.state_dict()
    front_end.layer.source_model.load_state_dict(weights)


def _score(outputs: Tensor, batch: Batch, measures: dict[str, float] | None = None) -> Tensor:
    """For each item, the mean over the talkers that it has. Both are zero in the padding."""
    sources = outputs.shape[1]
    if not (has_target := batch.targets[:, :sources].flatten(1).any(1)).all():
        name = batch.names[int(has_target.int().argmin())]
        raise ValueError(f"Expected a target for {name}, found none, or silence.")
    absent = max(sources - batch.targets.shape[1], 0)
    targets = nn.functional.pad(batch.targets[:, :sources], (0, 0, 0, absent))

    def if_present(output: Tensor, target: Tensor) -> Tensor:
        return scale_invariant_signal_distortion_ratio(output, target) * target.any(-1)

    # At unit level, since torchmetrics adds an absolute epsilon.
    outputs, targets = at_unit_level(outputs), at_unit_level(targets)
    # It caches its permutations, which autograd refuses if they were made in inference mode.
    with torch.no_grad():
        _, order = permutation_invariant_training(outputs, targets, if_present)
    outputs, is_present = pit_permutate(outputs, order), targets.any(-1)
    with precision.full(outputs.device):
        scores = weighted_score(outputs, targets, measures)
    return (scores * is_present).sum(1) / is_present.sum(1)
