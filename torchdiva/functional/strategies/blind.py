"""FastDIVA itself: blind extraction, which a mask or a start may steer."""

import torch
from torch import Tensor

from torchdiva._utils import checks, precision
from torchdiva.functional.common.layout import flatten_batch
from torchdiva.functional.common.settings import SolverSettings
from torchdiva.functional.postprocessing.postfilter import postfilter
from torchdiva.functional.postprocessing.solution import Solution
from torchdiva.functional.preprocessing.observation import Observation
from torchdiva.functional.preprocessing.whitening import Whitened, whiten
from torchdiva.functional.solver import candidates, initialization, schemes, subband_init
from torchdiva.functional.strategies.strategy import Hints, Strategy


class Blind(Strategy):
    def check(self, spec: Tensor, hints: Hints, settings: SolverSettings) -> None:
        (channels, bins, frames), sources = spec.shape[-3:], settings.num_sources
        if sources > channels:
            raise ValueError(
                f"Expected at least as many channels as sources ({sources}), found {channels}."
            )
        if (mask := hints.mask) is not None:
            shapes = (sources, bins, frames), (sources, 1, frames)
            checks.companion("mask", mask, spec, "(..., source, freq or 1, frame)", *shapes)
            if mask.is_complex():
                raise TypeError(f"Expected a real mask, found {mask.dtype}.")
        if (init := hints.init) is not None:
            layout = "(..., source, freq, channel)"
            checks.companion("init", init, spec, layout, (sources, bins, channels))
            if init.is_complex() and not spec.is_complex():
                raise TypeError(f"Expected a real init for real data, found {init.dtype}.")

    def solve(self, observation: Observation, hints: Hints, settings: SolverSettings) -> Solution:
        mask, init = _laid_out(hints, observation)
        whitened = whiten(observation, settings)
        w, iterations = iterate(whitened, mask, init, settings)
        return finish(observation, whitened, (w, iterations), mask, settings)


def iterate(
    whitened: Whitened, mask: Tensor | None, init: Tensor | None, settings: SolverSettings
) -> schemes.Result:
    """Every scheme, and the sub-band start, takes its steps with `fastdiva.step`."""
    mixture, reference = whitened.mixture, whitened.reference
    start = initialization.starting_vectors(whitened, init, settings)
    is_unsteered = mask is None and init is None
    if is_unsteered and candidates.applies(settings):
        return candidates.solve(mixture, reference, start, settings)
    if is_unsteered and subband_init.applies(mixture, settings):
        return subband_init.solve(mixture, reference, start, settings)
    return schemes.solve(mixture, reference, mask, start, settings)


def finish(
    observation: Observation,
    whitened: Whitened,
    result: schemes.Result,
    mask: Tensor | None,
    settings: SolverSettings,
) -> Solution:
    """From where the iterations ended to the sources at the reference microphone."""
    w, iterations = result
    filters = postfilter(whitened, w, mask, settings)
    return Solution(observation, whitened, w, iterations, filters, whitened.health.order[:, :1])


def _laid_out(hints: Hints, observation: Observation) -> tuple[Tensor | None, Tensor | None]:
    mask, init, x = hints.mask, hints.init, observation.x
    if mask is not None:
        mask = mask.reshape(x.shape[0], *mask.shape[-3:]).to(precision.real_dtype(x))
        mask = torch.where(observation.blocks.valid, mask, 0).clamp(0, 1)
    return mask, None if init is None else flatten_batch(init).to(x.dtype)[:, :, :, None]
