"""The positions of an array's microphones, as people write them down. This package is private."""

from torchdiva.io.geometry.points import MAX_SPAN_METRES, Points, span
from torchdiva.io.geometry.reading import read_geometry

__all__ = ["MAX_SPAN_METRES", "Points", "read_geometry", "span"]
