"""Who speaks when, from where the sound comes. Only `diarize` is public."""

from torchdiva.diarization.channels import TooFewChannelsError
from torchdiva.diarization.pipeline import diarize, find_turns
from torchdiva.diarization.turns import TalkerTurn

__all__ = ["TalkerTurn", "TooFewChannelsError", "diarize", "find_turns"]
