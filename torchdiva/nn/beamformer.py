"""The filters that `FastDIVA.estimate` finds."""

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from torchdiva._utils import checks
from torchdiva.functional.common.layout import flatten_batch, unflatten_output
from torchdiva.functional.common.settings import SolverSettings
from torchdiva.functional.postprocessing.output import OutputFilter
from torchdiva.functional.postprocessing.solution import Solution
from torchdiva.functional.preprocessing.channels import Health
from torchdiva.kernels import backend

__all__ = ["Beamformer"]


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
        health: What was found of the channels: which are `live`, which frames are `faulty` or hold
            a `transient`, the `reference` in use, and whether all are `copies` of one. `apply`
            fills in the faulty frames.
        references: The channel at which each source is heard, (..., source).
    """

    separating: Tensor
    mixing: Tensor
    edges: Tensor
    iterations: Tensor
    next_init: Tensor
    health: Health
    references: Tensor
    _settings: SolverSettings = field(init=False, repr=False)
    _output: OutputFilter = field(init=False, repr=False)

    def apply(self, spec: Tensor) -> Tensor:
        """Filter the spectrogram that this was estimated on, or any other of the same shape.

        With one block, the number of frames is free as well, and what was found for single frames
        is then left out.
        """
        checks.signal("spec", spec, ("channel", "freq", "frame"))
        output = self._output
        is_one_filter = self.edges.shape[-1] == 2 and output.added is None
        if is_one_filter and spec.shape[-1] != output.input_shape[-1]:
            output = output.for_frames_of(spec)
        self._check_input(spec, output)
        with backend.running(self._settings.backend, spec.device):
            filtered = output.filter(output.repaired(flatten_batch(spec)))
        return unflatten_output(filtered, spec, self._settings)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_solver" in state:  # As earlier releases called it.
            state["_settings"] = state.pop("_solver")
        if "references" not in state and "health" in state:
            state["references"] = state["health"].order[..., :1].expand_as(state["iterations"])
        vars(self).update(state)

    def _check_input(self, spec: Tensor, output: OutputFilter) -> None:
        expected = (*self.edges.shape[:-1], *output.input_shape[-3:])
        if spec.shape != expected:
            raise ValueError(
                f"Expected spec of shape {expected}, as when the beamformer was estimated, found "
                f"{tuple(spec.shape)}."
            )
        if spec.device != self.edges.device:
            raise ValueError(f"Expected spec on {self.edges.device}, found {spec.device}.")


@dataclass(frozen=True, kw_only=True, eq=False)
class EstimatedBeamformer(Beamformer):
    """With what only the solver can give, and `apply` needs."""

    _settings: SolverSettings = field(repr=False)
    _output: OutputFilter = field(repr=False)

    @staticmethod
    def of(
        solution: Solution, output: OutputFilter, spec: Tensor, settings: SolverSettings
    ) -> Beamformer:
        def unflatten(tensor: Tensor) -> Tensor:
            tensor = tensor if spec.is_complex() else tensor.real
            return tensor.reshape((*spec.shape[:-3], *tensor.shape[1:]))

        return EstimatedBeamformer(
            separating=unflatten(solution.separating()),
            mixing=unflatten(solution.mixing()),
            edges=unflatten(solution.observation.blocks.edges),
            iterations=unflatten(solution.iterations),
            next_init=unflatten(solution.next_init()),
            health=solution.observation.health.map(unflatten),
            references=unflatten(solution.references.expand_as(solution.iterations)),
            _settings=settings,
            _output=output,
        )
