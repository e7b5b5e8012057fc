"""What the three strategies have in common."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from torch import Tensor

from torchdiva.functional.common.settings import SolverSettings, Tuning
from torchdiva.functional.postprocessing.output import OutputFilter
from torchdiva.functional.postprocessing.solution import Solution
from torchdiva.functional.preprocessing.observation import Observation


class Hints(NamedTuple):
    """What the caller knows of the sources, as `FastDIVA.forward` takes it."""

    mask: Tensor | None = None
    init: Tensor | None = None
    activity: Tensor | None = None
    pilot: Tensor | None = None


class Strategy(ABC):
    """A way from an observation to the filters of the output."""

    @abstractmethod
    def check(self, spec: Tensor, hints: Hints, settings: SolverSettings) -> None:
        """Refuse wrong hints, and every option that this strategy would have to ignore."""

    def block_frames(self, tuning: Tuning) -> int:
        return tuning.block_frames

    @abstractmethod
    def solve(
        self, observation: Observation, hints: Hints, settings: SolverSettings
    ) -> Solution: ...

    def output_filter(self, solution: Solution, settings: SolverSettings) -> OutputFilter:
        return solution.output_filter(settings)
