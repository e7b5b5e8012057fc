"""What the Lightning modules log alike."""

from typing import Any

from lightning import LightningModule
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor

from torchdiva.training.batches import Batch
from torchdiva.training.losses import at_unit_level
from torchdiva.training.rooms import RATE

# So many recordings can be listened to, for at most so long.
_HEARD_ITEMS, _HEARD_SECONDS = 2, 15


class MonitoredModule(LightningModule):
    """A module that logs its loss, and what its `front_end` makes of some recordings."""

    front_end: Any

    def on_validation_batch_end(
        self, outputs: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        """Gives TensorBoard the first recordings at channel 0, and behind the front end."""
        boards = [logger for logger in self.loggers if isinstance(logger, TensorBoardLogger)]
        is_first = batch_idx == dataloader_idx == 0 and self.trainer.is_global_zero
        if not (boards and is_first and isinstance(batch, Batch)) or self.front_end is None:
            return
        mixture, lengths = batch.mixture[:_HEARD_ITEMS], batch.lengths[:_HEARD_ITEMS]
        signals = {"microphone": mixture, "extracted": self.front_end(mixture, lengths)}
        for kind, items in signals.items():
            for name, item, length in zip(batch.names, items, lengths.tolist(), strict=False):
                sound = at_unit_level(item[0, : min(length, _HEARD_SECONDS * RATE)]).cpu()
                for board in boards:
                    board.experiment.add_audio(f"{name}/{kind}", sound, self.global_step, RATE)

    def _log_loss(self, loss: Tensor, batch: Batch) -> None:
        """Lightning writes only every 50th step, so a short run has only the mean of each epoch."""
        size = len(batch.names)
        self.log("loss", loss, prog_bar=True, batch_size=size)
        self.log("epoch_loss", loss, on_step=False, on_epoch=True, batch_size=size, sync_dist=True)
