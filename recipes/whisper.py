"""The outside recogniser of the benchmarks, by the same route as `torchdiva transcribe`."""

from collections.abc import Callable
from pathlib import Path

from torch import Tensor

from torchdiva.adapters.transformers import Recognizer

HELP = "a Whisper model: a size such as base, a name on Hugging Face, or a folder"


def full_name(model: str) -> str:
    return model if "/" in model or Path(model).is_dir() else f"openai/whisper-{model}"


def load_whisper(model: str) -> Callable[[Tensor], str]:
    """From 16 kHz audio, (time,), to its greedy English transcript."""
    try:
        recognizer = Recognizer(None, full_name(model), language="en")
    except (ImportError, OSError, ValueError) as error:
        raise SystemExit(f"error: {error}") from error
    return lambda signal: recognizer.transcribe(signal[None, None])[0]
