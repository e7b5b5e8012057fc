"""An array's positions, and the sizes that arrays have."""

import numpy as np

Points = tuple[tuple[float, ...], ...]

# A larger array has most likely been given in centimetres or millimetres.
MAX_SPAN_METRES = 5.0
# Compact arrays are narrower than this in metres, and their capsules wider in centimetres.
COMPACT = 0.4


def span(points: Points | np.ndarray) -> float:
    """The extent along the axis on which it is largest."""
    with np.errstate(over="ignore"):
        return float(np.ptp(points, axis=0).max())
