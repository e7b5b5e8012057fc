"""The dereverberation layer."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchdiva._utils import checks, precision
from torchdiva.functional.common.layout import flatten_batch, one_block
from torchdiva.functional.common.settings import DRY_SPEECH
from torchdiva.functional.dereverberation import wpe
from torchdiva.functional.preprocessing.observation import examine_and_repair
from torchdiva.kernels import backend as backends
from torchdiva.nn.examined import observation_of
from torchdiva.nn.exporting import custom_op

__all__ = ["WPE"]


class WPE(nn.Module):
    """Removes late reverberation from every channel, by weighted prediction error.

    The defaults suit windows of 32 to 64 ms that overlap by three quarters. Frames in which a
    channel is faulty pass through unchanged, and do not disturb the other channels.

    Args:
        taps: How many past frames of each channel predict the reverberation. None shares 56 among
            the live channels, with at most 20 each, and takes the later half from every other
            frame. An item too short to fit so many gets fewer.
        delay: The frames between the present one and the first of those, which protect the speech.
        num_iterations: How often the prediction is fitted, each time weighted by the last output.
        backend: As for `FastDIVA`.

    Examples:
        >>> spec = torch.randn(2, 4, 129, 100, dtype=torch.complex64)
        >>> WPE()(spec, lengths=torch.tensor([100, 70])).shape
        torch.Size([2, 4, 129, 100])
    """

    def __init__(
        self,
        *,
        taps: int | None = None,
        delay: int = wpe.Prediction.delay,
        num_iterations: int = wpe.Prediction.num_iterations,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        self.taps = None if taps is None else checks.integer("taps", taps, 1)
        self.delay = checks.integer("delay", delay, 1)
        self.num_iterations = checks.integer("num_iterations", num_iterations, 1)
        self.backend = checks.choice("backend", backend, backends.NAMES)

    def forward(self, spec: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Dereverberate.

        Args:
            spec: (..., channel, freq, frame), complex or real.
            lengths: (...,), the valid frames of each item. The padding may hold anything.

        Returns:
            The same shape, zero past each item's length.
        """
        checks.spectrogram(spec)
        observation = observation_of(spec, lengths)
        if observation is None and custom_op.is_wanted():
            settings = (getattr(self, name) for name in _SETTINGS)
            return _operator(spec, checks.frames(lengths, spec), *settings)
        with backends.running(self.backend, spec.device):
            x = None
            if observation is None:  # Then the faults stay, for the next stage to find.
                blocks = one_block(spec, lengths)
                x = torch.where(blocks.valid, flatten_batch(spec), 0)
                observation = examine_and_repair(x, blocks, DRY_SPEECH)
            y = wpe.dereverberate(observation, prediction_of(self), x).reshape(spec.shape)
        return y if spec.is_complex() else y.real.contiguous()

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in _SETTINGS)


def prediction_of(module: WPE) -> wpe.Prediction:
    return wpe.Prediction(module.taps, module.delay, module.num_iterations)


_SETTINGS = {"taps": "int?", "delay": "int", "num_iterations": "int", "backend": "str"}


def _rebuild(*settings: Any) -> Callable[..., Tensor]:
    return WPE(**dict(zip(_SETTINGS, settings, strict=True))).forward


_operator = custom_op.declare(
    "dereverberate",
    [],
    [f"{kind} {name}" for name, kind in _SETTINGS.items()],
    _rebuild,
    lambda spec, *_: spec.new_empty(spec.shape, dtype=precision.output_dtype(spec)),
)
