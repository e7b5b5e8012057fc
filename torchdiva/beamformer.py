"""The filters that `FastDIVA.estimate` finds."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchdiva import checks, precision
from torchdiva.functional.blocks import Blocks
from torchdiva.functional.bypass import Bypass
from torchdiva.functional.health import Health
from torchdiva.functional.kernels import Kernels
from torchdiva.functional.repair import Repair
from torchdiva.functional.settings import Solver

__all__ = ["Beamformer"]


@dataclass(frozen=True)
class OutputStage:
    """Filters with one batch axis, and all else that it takes to apply them.

    Attributes:
        input_shape: The shape of the spectrogram that they were estimated on.
        source_shape: (source,), or (source, channel) for images.
    """

    filters: Tensor
    kernels: Kernels
    fades: bool
    is_real: bool
    input_shape: tuple[int, ...]
    source_shape: tuple[int, ...]
    repair: Repair | None = None
    gains: Tensor | None = None
    bypass: Bypass | None = None

    def apply(self, spec: Tensor) -> Tensor:
        return self.filter(self.repaired(spec), spec)

    def repaired(self, spec: Tensor) -> Tensor:
        x = flatten_batch(spec)
        return x if self.repair is None else self.repair.apply(x)

    def filter(self, x: Tensor, spec: Tensor) -> Tensor:
        """The output for `spec`, given it `repaired` as x."""
        run = self.kernels.crossfade if self.fades else self.kernels.project
        y = run(self.filters.to(x.dtype), x)
        y = y if self.bypass is None else self.bypass.apply(y, x)
        y = y if self.gains is None else y * self.gains
        y = y.reshape(*spec.shape[:-3], *self.source_shape, *spec.shape[-2:])
        return y.real.contiguous() if self.is_real and not spec.is_complex() else y


@dataclass(frozen=True, kw_only=True, eq=False)
class Beamformer:
    """A linear filter for each source, bin and block. `FastDIVA.estimate` makes it.

    Attributes:
        separating: w, (..., source, freq, block, channel). The source s = wᴴx has unit variance.
        mixing: a, of the same shape: how s reaches each microphone. wᴴa = 1.
        edges: (..., block + 1). Block t is the frames from `edges[t]` up to `edges[t + 1]`. An item
            with fewer blocks than the longest ends in empty ones, whose vectors mean nothing.
        iterations: The iterations spent on each source, (..., source).
        next_init: Where they ended, before any Wiener filter, (..., source, freq, channel). Pass it
            as `init` to go on from there, or to follow the same sources into the next stretch.
        health: What was found of the channels. `apply` fills in the frames that it marks as faulty.
    """

    separating: Tensor
    mixing: Tensor
    edges: Tensor
    iterations: Tensor
    next_init: Tensor
    health: Health
    _solver: Solver
    _output: OutputStage

    def apply(self, spec: Tensor) -> Tensor:
        """Filter the spectrogram that this was estimated on, or any other of the same shape.

        With one block, the number of frames is free as well, and what was found for single frames
        is then left out.
        """
        checks.signal("spec", spec, ("channel", "freq", "frame"))
        output = self._output
        if self.edges.shape[-1] == 2 and spec.shape[-1] != output.input_shape[-1]:
            output = _stretched(output, spec)
        self._check_input(spec, output)
        return output.apply(spec)

    def _check_input(self, spec: Tensor, output: OutputStage) -> None:
        if spec.shape != output.input_shape:
            raise ValueError(
                f"Expected spec of shape {output.input_shape}, as when the beamformer was "
                f"estimated, found {tuple(spec.shape)}."
            )
        if spec.device != self.edges.device:
            raise ValueError(f"Expected spec on {self.edges.device}, found {spec.device}.")


def flatten_batch(spec: Tensor) -> Tensor:
    """A spectrogram as the solver takes it: complex, dense, and with one batch axis."""
    x = spec.reshape(math.prod(spec.shape[:-3]), *spec.shape[-3:])
    return x.to(precision.complex_dtype(spec)).resolve_conj().contiguous()


def _stretched(output: OutputStage, spec: Tensor) -> OutputStage:
    num_frames = spec.shape[-1]
    lengths = torch.full_like(output.kernels.blocks.lengths, num_frames)
    kernels = replace(output.kernels, blocks=Blocks.by_count(lengths, spec, 1))
    shape = (*output.input_shape[:-1], num_frames)
    repair = output.repair and replace(output.repair, predictors=None, hum=None)
    whole = replace(output, repair=repair, gains=None, bypass=None)
    return replace(whole, kernels=kernels, input_shape=shape)
