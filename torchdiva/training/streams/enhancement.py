"""Training a stream's postfilter on how its output sounds."""

from pathlib import Path
from typing import Any

from lightning import LightningModule
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor
from torchmetrics import MeanMetric

from torchdiva.functional.common.settings import DRY_HOP_SECONDS
from torchdiva.nn.live.postfilter import Postfilter
from torchdiva.nn.stft import STFT
from torchdiva.nn.trained import postfilters
from torchdiva.training.losses import at_unit_level, likeness, weighted_score
from torchdiva.training.optimizing import adamw_with_cosine
from torchdiva.training.rooms import RATE
from torchdiva.training.streams.data import Tracked

_STFT = STFT.near(DRY_HOP_SECONDS * RATE)
# Those of the dereverberating model, with the error in the level, which they do not see.
_MEASURES, _LEVEL_WEIGHT = {"si_sdr": 0.4, "spectrum": 0.7, "envelopes": 2.0}, 0.1


class StreamEnhancement(LightningModule):
    """Trains the postfilter on `StreamData`. `StreamingFrontEnd.load` opens its checkpoints.

    It logs `loss`, and as `validation_likeness` and `test_likeness` a measure after ESTOI.

    Args:
        learning_rate: The peak of the schedule.
        weights_from: "pretrained" or a checkpoint to start from. None starts afresh.
    """

    def __init__(
        self, *, learning_rate: float = 3e-3, weights_from: str | Path | None = None
    ) -> None:
        super().__init__()
        self.learning_rate = learning_rate
        self.postfilter = Postfilter() if weights_from is None else postfilters.load(weights_from)
        self.postfilter.train()
        self.validation_likeness, self.test_likeness = MeanMetric(), MeanMetric()

    def forward(self, batch: Tracked) -> Tensor:
        output, _ = self.postfilter(batch.split, batch.goal, batch.shift)
        return _STFT.inverse(output, batch.target.shape[-1])

    def training_step(self, batch: Tracked) -> Tensor:
        output, target = self(batch), batch.target
        score = weighted_score(at_unit_level(output), at_unit_level(target), _MEASURES)
        level_error = 20 * (output.norm(dim=-1) / target.norm(dim=-1)).log10().abs()
        loss = (_LEVEL_WEIGHT * level_error - score).mean()
        self.log("loss", loss, prog_bar=True, batch_size=len(target))
        return loss

    def validation_step(self, batch: Tracked) -> None:
        self.validation_likeness.update(self._likeness(batch))
        self.log("validation_likeness", self.validation_likeness, prog_bar=True)

    def test_step(self, batch: Tracked) -> None:
        self.test_likeness.update(self._likeness(batch))
        self.log("test_likeness", self.test_likeness)

    def configure_optimizers(self) -> OptimizerLRScheduler:
        return adamw_with_cosine(self, {self.postfilter: self.learning_rate})

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[postfilters.KEY] = postfilters.describe(self.postfilter)

    def _likeness(self, batch: Tracked) -> Tensor:
        return likeness(at_unit_level(self(batch)), at_unit_level(batch.target))
