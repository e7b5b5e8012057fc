"""From a caller's tensors to the layout that `torchdiva.functional` describes, and back."""

import math

from torch import Tensor

from torchdiva._utils import checks, precision
from torchdiva.functional.common.settings import SolverSettings
from torchdiva.kernels.blocks import Blocks


def flatten_batch(spec: Tensor) -> Tensor:
    """A spectrogram as the solver takes it: complex, dense, and with one batch axis."""
    x = spec.reshape(math.prod(spec.shape[:-3]), *spec.shape[-3:])
    return x.to(precision.complex_dtype(spec)).resolve_conj().contiguous()


def unflatten_output(y: Tensor, spec: Tensor, settings: SolverSettings) -> Tensor:
    """The solver's output for `spec`, with its batch axes, and real if all the data was."""
    channels = spec.shape[-3:-2] if settings.scaling == "images" else ()
    y = y.reshape(*spec.shape[:-3], settings.num_sources, *channels, *spec.shape[-2:])
    return y.real.contiguous() if settings.is_real and not spec.is_complex() else y


def one_block(spec: Tensor, lengths: Tensor | None) -> Blocks:
    """Each item's valid frames, for a stage that treats them all alike."""
    return Blocks.by_count(checks.frames(lengths, spec).flatten(), spec, 1)
