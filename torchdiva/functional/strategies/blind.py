"""FastDIVA itself: blind extraction, which a mask, a pilot or a start may steer."""

import torch
from torch import Tensor

from torchdiva._utils import checks, precision
from torchdiva.functional.common.layout import flatten_batch
from torchdiva.functional.common.settings import SolverSettings
from torchdiva.functional.postprocessing.postfilter import postfilter
from torchdiva.functional.postprocessing.solution import Solution
from torchdiva.functional.preprocessing.observation import Observation
from torchdiva.functional.preprocessing.whitening import Whitened, whiten
from torchdiva.functional.solver import candidates, initialization, piloting, schemes, subband_init
from torchdiva.functional.strategies.strategy import Hints, Strategy


class Blind(Strategy):
    def check(self, spec: Tensor, hints: Hints, settings: SolverSettings) -> None:
        (channels, bins, frames), sources = spec.shape[-3:], settings.num_sources
        if sources > channels:
            raise ValueError(
                f"Expected at least as many channels as sources ({sources}), found {channels}."
            )
        if hints.pilot is not None and (sources > 1 or hints.mask is not None):
            found = "a mask" if sources == 1 else f"num_sources={sources}"
            raise ValueError(
                f"Expected one source and no mask with a pilot or an enrollment, found {found}."
            )
        for name, mask in (("mask", hints.mask), ("pilot", hints.pilot)):
            if mask is not None:
                shapes = (sources, bins, frames), (sources, 1, frames)
                checks.companion(name, mask, spec, "(..., source, freq or 1, frame)", *shapes)
                if mask.is_complex():
                    raise TypeError(f"Expected a real {name}, found {mask.dtype}.")
        check_init(hints.init, spec, settings)

    def solve(self, observation: Observation, hints: Hints, settings: SolverSettings) -> Solution:
        hints, whitened = laid_out(hints, observation), whiten(observation, settings)
        result = iterate(whitened, hints, settings)
        return finish(observation, whitened, result, hints.mask, settings)


def check_init(init: Tensor | None, spec: Tensor, settings: SolverSettings) -> None:
    if init is None:
        return
    shape = settings.num_sources, spec.shape[-2], spec.shape[-3]
    checks.companion("init", init, spec, "(..., source, freq, channel)", shape)
    if init.is_complex() and not spec.is_complex():
        raise TypeError(f"Expected a real init for real data, found {init.dtype}.")


def iterate(whitened: Whitened, hints: Hints, settings: SolverSettings) -> schemes.Result:
    """Every scheme, and the sub-band start, takes its steps with `fastdiva.step`."""
    mixture, reference = whitened.mixture, whitened.reference
    start = initialization.starting_vectors(whitened, hints.init, settings)
    if hints.pilot is not None:
        return piloting.solve(mixture, reference, hints.pilot, start, settings)
    is_unsteered = hints.mask is None and hints.init is None
    if is_unsteered and candidates.applies(settings):
        return candidates.solve(mixture, reference, start, settings)
    if is_unsteered and subband_init.applies(mixture, settings):
        return subband_init.solve(mixture, reference, start, settings)
    return schemes.solve(mixture, reference, hints.mask, start, settings)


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


def laid_out(hints: Hints, observation: Observation) -> Hints:
    x = observation.x

    def as_signal(mask: Tensor | None) -> Tensor | None:
        if mask is None:
            return None
        mask = mask.reshape(x.shape[0], *mask.shape[-3:]).to(precision.real_dtype(x))
        return torch.where(observation.blocks.valid, mask, 0).clamp(0, 1)

    init = None if hints.init is None else flatten_batch(hints.init).to(x.dtype)[:, :, :, None]
    return Hints(mask=as_signal(hints.mask), init=init, pilot=as_signal(hints.pilot))
