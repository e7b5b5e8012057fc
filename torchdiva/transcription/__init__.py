"""Who said what and when, from files, as `torchdiva transcribe` does it.

`extracting` gets each turn from the corpus job, `recognizing` finds its words, `progress` keeps
them for a later run, and `formats` lays them out. It needs the `transformers` extra.
"""

from torchdiva.transcription.call import transcribe
from torchdiva.transcription.transcript import Transcript, Utterance

__all__ = ["Transcript", "Utterance", "transcribe"]
