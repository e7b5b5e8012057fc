"""Opening a recogniser for a command."""

import sys
from contextlib import nullcontext

from torchdiva.adapters.transformers import Recognizer
from torchdiva.adapters.transformers.loading import hiding_progress_bars
from torchdiva.corpus.errors import CorpusError


def load_recognizer(name: str, language: str | None, quiet: bool) -> Recognizer:
    try:
        with hiding_progress_bars() if quiet or not sys.stderr.isatty() else nullcontext():
            return Recognizer(None, name, language=language)
    except (ImportError, OSError) as error:
        raise CorpusError(str(error)) from error
