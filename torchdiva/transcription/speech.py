"""The pieces of a turn in which someone speaks. A recogniser would invent words in the rest."""

from collections.abc import Iterator

from torch import Tensor

from torchdiva.adapters.transformers import Recognizer
from torchdiva.adapters.transformers.phrases import split_at_pauses
from torchdiva.transcription.languages import has_clear_language
from torchdiva.transcription.parameters import SPEECH
from torchdiva.voice_activity.detection import find_speech


def spoken_pieces(recognizer: Recognizer, voice: Tensor) -> Iterator[slice]:
    """Of a (time,) signal at the recogniser's rate, each short enough to be heard at once."""
    for span, probability in find_speech(voice, recognizer.sample_rate):
        for part in split_at_pauses(voice[span], recognizer.sample_rate):
            piece = slice(span.start + part.start, span.start + part.stop)
            if _is_speech(recognizer, voice[piece], probability):
                yield piece


def _is_speech(recognizer: Recognizer, piece: Tensor, probability: float) -> bool:
    """A distant whisper is as doubtful as a dog, but only the whisper has a language."""
    can_judge = recognizer.back_end.detects_language
    is_word = len(piece) <= SPEECH.word_seconds * recognizer.sample_rate
    needed = SPEECH.sure_probability if can_judge and not is_word else SPEECH.likely_probability
    return probability >= needed or (can_judge and has_clear_language(recognizer, piece))
