"""Who said what and when, from files, as `torchdiva transcribe` does it.

`extracting` gets each turn from the corpus job, `speech` and `languages` find where someone speaks
and in what language, `recognizing` finds the words, `progress` keeps them for a later run, and
`formats` lays them out. It needs the `transformers` extra.
"""

from torchdiva.transcription.call import transcribe
from torchdiva.transcription.transcript import Transcript, Utterance

__all__ = ["Transcript", "Utterance", "transcribe"]
