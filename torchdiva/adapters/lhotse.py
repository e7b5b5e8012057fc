"""The front end as a lhotse audio transform."""

import warnings
from dataclasses import dataclass, field

import numpy as np
import torch
from lhotse.augmentation import AudioTransform

from torchdiva.front_end import FrontEnd
from torchdiva.layer import FastDIVA
from torchdiva.trained import storage

__all__ = ["ExtractTalker"]


@dataclass
class ExtractTalker(AudioTransform):
    """Replaces each channel with the talker as heard there, since lhotse keeps the channel count.

    A manifest that holds it opens once this module is imported.

    Attributes:
        model: "pretrained" or the path of a checkpoint. None is blind, and suits any rate.
        dereverberate: Aim at the dry speech, as for `FrontEnd`. A checkpoint may imply it.
    """

    model: str | None = None
    dereverberate: bool = field(default=False, kw_only=True)

    @torch.no_grad()
    def __call__(self, samples: np.ndarray, sampling_rate: int) -> np.ndarray:
        """(channel, time) to (channel, time)."""
        front_end = self._front_end(sampling_rate)
        if len(samples) == 1 and not front_end.dereverberate:
            warnings.warn(
                "ExtractTalker passes one channel through. Load all, and select afterwards.",
                stacklevel=2,
            )
            return samples
        return front_end(torch.tensor(samples))[0].numpy()

    def reverse_timestamps(
        self, offset: float, duration: float | None, sampling_rate: int
    ) -> tuple[float, float | None]:
        return offset, duration

    def _front_end(self, sample_rate: int) -> FrontEnd:
        if self.model is None:
            layer = FastDIVA(scaling="images")
            return FrontEnd(sample_rate, layer, dereverberate=self.dereverberate)
        path = storage.locate(self.model, dereverberate=self.dereverberate)
        front_end = FrontEnd.load(path, dereverberate=self.dereverberate or None, scaling="images")
        if (rate := front_end.sample_rate) != sample_rate:
            raise ValueError(f"Expected audio at the model's {rate} Hz, found {sample_rate} Hz.")
        return front_end
