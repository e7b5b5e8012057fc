"""The LightningCLI that the training recipes share."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lightning import LightningDataModule, LightningModule, Trainer
from lightning.pytorch.callbacks import BasePredictionWriter
from lightning.pytorch.cli import LightningCLI
from torch import Tensor

from torchdiva.io.audio.atomic import write_atomically
from torchdiva.io.audio.base import AudioError
from torchdiva.io.audio.writing import write_audio
from torchdiva.training.rooms import RATE


class PredictionWriter(BasePredictionWriter):
    """Writes each recording's audio or transcript to `predictions` in the run's folder."""

    def write_on_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, prediction: Any, *_: Any, **__: Any
    ) -> None:
        folder = Path(trainer.default_root_dir) / "predictions"
        for name, result in prediction.items():
            if isinstance(result, Tensor):
                write_audio(folder / f"{name}.wav", result.cpu(), RATE)
            else:
                write_atomically(folder / f"{name}.txt", f"{result}\n".encode())


def run(
    model: type[LightningModule], arguments: Sequence[str] | None = None, **options: Any
) -> LightningCLI:
    return LightningCLI(
        model,
        LightningDataModule,
        subclass_mode_data=True,
        auto_configure_optimizers=False,
        seed_everything_default=0,
        save_config_kwargs={"overwrite": True},
        trainer_defaults={"callbacks": [PredictionWriter()]},
        args=None if arguments is None else list(arguments),
        **options,
    )


def main(model: type[LightningModule], arguments: Sequence[str] | None = None) -> None:
    """As `run`, with wrong files and settings in one line. TORCHDIVA_TRACEBACK=1 shows it all."""
    try:
        run(model, arguments)
    except (AudioError, OSError, ValueError) as error:
        if os.environ.get("TORCHDIVA_TRACEBACK"):
            raise
        raise SystemExit(f"error: {_message(error)}") from error


def _message(error: BaseException) -> str:
    """Without what jsonargparse, or a worker of the DataLoader, wraps around it."""
    while error.__cause__ and str(error).startswith("Does not validate against any of the Union"):
        error = error.__cause__
    text = str(error).strip()
    return text.splitlines()[-1] if "in DataLoader worker process" in text else text
