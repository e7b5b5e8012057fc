"""Extracting the source that a pilot points at, who need not be the loudest.

A pilot is a rough mask. The first iterations follow it alone, which finds the source. The others
multiply the source model's weights by it: the model makes the filter sharp, and the pilot keeps it
from drifting to someone louder.
"""

from dataclasses import replace

from torch import Tensor

from torchdiva.functional.common.context import Reference
from torchdiva.functional.common.settings import SolverSettings
from torchdiva.functional.common.statistics import Mixture
from torchdiva.functional.solver import schemes
from torchdiva.functional.solver.parameters import ITERATIONS


def solve(
    mixture: Mixture, reference: Reference, pilot: Tensor, w: Tensor, settings: SolverSettings
) -> schemes.Result:
    alone = min(ITERATIONS.pilot_alone, settings.num_iterations)
    first = replace(settings, num_iterations=alone)
    rest = replace(settings, num_iterations=settings.num_iterations - alone, pilot=pilot)
    w, on_pilot = schemes.solve(mixture, reference, pilot, w, first)
    w, on_both = schemes.solve(mixture, reference, None, w, rest)
    return w, on_pilot + on_both
