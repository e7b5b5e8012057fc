"""Training the pilot, on Lightning."""

import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from torch import nn

from torchdiva.adapters.transformers import Recognizer
from torchdiva.finetuning.parameters import SCHEDULE
from torchdiva.finetuning.screening import Split, read
from torchdiva.functional.solver.parameters import ITERATIONS
from torchdiva.nn.front_end import FrontEnd
from torchdiva.training import Enhancement, Recognition
from torchdiva.training.batches import Batch, collate
from torchdiva.training.loading import BatchData, Batches
from torchdiva.training.recordings import Recording

CHECKPOINT_NAME = "last.ckpt"


def fit(
    front_end: FrontEnd,
    teacher: Recognizer | None,
    split: Split,
    folder: Path,
    *,
    steps: int,
    accelerator: str,
    on_step: Callable[[int, float], None],
) -> None:
    """From the transcripts, or without a `teacher` from the targets. It resumes from `folder`."""
    front_end.layer.requires_grad_(False)
    rate = SCHEDULE.learning_rate
    module: LightningModule
    if teacher is None:  # Envelopes need no target that is aligned to the sample.
        module = Enhancement(front_end, learning_rate=rate, measures={"envelopes": 1.0})
    else:
        module = Recognition(front_end, teacher, learning_rate=rate)
    data = _Data(split, SCHEDULE.step_seconds if teacher is None else None)
    checkpoint = folder / CHECKPOINT_NAME
    saving = ModelCheckpoint(
        folder, checkpoint.stem, save_on_train_epoch_end=True, enable_version_counter=False
    )
    with _without_advice():
        trainer = Trainer(
            accelerator=accelerator,
            devices=1,
            plugins=LightningEnvironment(),  # One process, also within a cluster's job.
            max_steps=steps,
            check_val_every_n_epoch=SCHEDULE.epochs_per_validation,
            num_sanity_val_steps=0,
            log_every_n_steps=1,
            logger=TensorBoardLogger(folder, name="", version="", default_hp_metric=False),
            callbacks=[_PilotSteps(front_end, on_step), saving],
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        try:
            resumed = checkpoint if checkpoint.exists() else None
            trainer.fit(module, datamodule=data, ckpt_path=resumed, weights_only=True)
            trainer.validate(module, datamodule=data, verbose=False)
        except SystemExit:  # As Lightning answers Ctrl-C.
            raise KeyboardInterrupt from None


class _PilotSteps(Callback):
    """A step runs only the iterations that follow the pilot alone.

    The later ones forget where they began, so their gradient teaches less, at thrice the cost.
    """

    def __init__(self, front_end: FrontEnd, on_step: Callable[[int, float], None]) -> None:
        self._layer, self._iterations = front_end.layer, front_end.layer.num_iterations
        self._on_step = on_step

    def on_train_batch_start(self, *_: Any) -> None:
        self._layer.num_iterations = ITERATIONS.pilot_alone

    def on_before_optimizer_step(self, trainer: Trainer, module: LightningModule, *_: Any) -> None:
        # The lengths differ a hundredfold between recordings, and each should count the same.
        for weights in module.parameters():
            if (gradient := weights.grad) is not None:
                gradient = gradient.nan_to_num(0, 0, 0)
                weights.grad = nn.functional.normalize(gradient.flatten(), dim=0).view_as(gradient)

    def on_train_batch_end(self, trainer: Trainer, _: Any, outputs: Any, *__: Any) -> None:
        self._layer.num_iterations = self._iterations
        self._on_step(trainer.global_step, float(outputs["loss"]))


@dataclass(frozen=True)
class _InTurn(Batches):
    """One recording after another, and from the first again."""

    recordings: list[Recording]
    size: int
    seconds: float | None

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, index: int) -> Batch:
        return collate([read(self.recordings[index % len(self.recordings)], self.seconds, index)])


class _Data(BatchData):
    def __init__(self, split: Split, seconds: float | None) -> None:
        super().__init__(batch_size=1, num_workers=0)
        self._train = _InTurn(split.train, SCHEDULE.steps_per_epoch, seconds)
        self._validation = _InTurn(split.held_out, SCHEDULE.validated, seconds)

    def batches(self, split: str) -> Batches:
        return self._train if split == "train" else self._validation


@contextmanager
def _without_advice() -> Iterator[None]:
    """Lightning's is about options that the command does not have."""
    loggers = [logging.getLogger(f"lightning.{part}") for part in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
