"""A front end before a pretrained recogniser from Hugging Face's `transformers`."""

from torchdiva.adapters.transformers.phrases import Phrase
from torchdiva.adapters.transformers.recognizer import Recognizer

__all__ = ["Phrase", "Recognizer"]
