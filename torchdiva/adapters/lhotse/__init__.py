"""The front end as a lhotse transform: of cuts, or of a recording's audio."""

from torchdiva.adapters.lhotse.transforms import EnhanceCuts, ExtractTalker

__all__ = ["EnhanceCuts", "ExtractTalker"]
