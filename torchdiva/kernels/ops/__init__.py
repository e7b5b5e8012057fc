"""The operators, as the equations call them.

Derivatives are written with the same few operators. Backward can therefore be differentiated, and
keeps the data once rather than once for each iteration.
"""

from torchdiva.kernels.backend import is_surely_none as is_surely_none
from torchdiva.kernels.cpu.memory import spare as spare
from torchdiva.kernels.ops.algebra import *  # noqa: F403
from torchdiva.kernels.ops.composites import composite as composite
from torchdiva.kernels.ops.composites import gradients_by_definition as gradients_by_definition
from torchdiva.kernels.ops.convolving import *  # noqa: F403
from torchdiva.kernels.ops.passes import *  # noqa: F403
