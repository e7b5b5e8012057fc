"""Opening a model by its name or folder, and saying what is missing if that fails."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

from torchdiva.adapters.transformers.ctc import CTC
from torchdiva.adapters.transformers.whisper import Whisper

# Masks only hide frames during training, and some checkpoints come without their filling.
_OPTIONAL_WEIGHT = "masked_spec_embed"


def import_transformers() -> Any:
    """Imported late, since that takes seconds and the recipes also run without it."""
    try:
        import transformers
    except ImportError as error:
        raise ImportError(
            "A pretrained recogniser needs the `transformers` extra. In torchdiva's clone, run: "
            f'pip install ".[transformers]" ({error})'
        ) from error
    return transformers


def load(name: str) -> Whisper | CTC:
    """In single precision, whatever it was stored in."""
    transformers = import_transformers()
    with _explaining(name):
        config = transformers.AutoConfig.from_pretrained(name)
    is_whisper = config.model_type == "whisper"
    if not is_whisper and type(config) not in transformers.MODEL_FOR_CTC_MAPPING:
        raise ValueError(f"Expected a Whisper or CTC model in {name}, found {config.model_type}.")
    kind = transformers.AutoModelForSpeechSeq2Seq if is_whisper else transformers.AutoModelForCTC
    with _explaining(name):
        extractor = transformers.AutoFeatureExtractor.from_pretrained(name)
        tokenizer = transformers.AutoTokenizer.from_pretrained(name)
        model, found = kind.from_pretrained(name, dtype=torch.float32, output_loading_info=True)
    if missing := sorted(key for key in found["missing_keys"] if _OPTIONAL_WEIGHT not in key):
        raise ValueError(
            f"Expected a model that was trained to transcribe in {name}, found no {missing[0]}."
        )
    return (Whisper if is_whisper else CTC)(model, extractor, tokenizer)


@contextmanager
def hiding_progress_bars() -> Iterator[None]:
    logging = import_transformers().utils.logging
    were_shown = logging.is_progress_bar_enabled()
    logging.disable_progress_bar()
    try:
        yield
    finally:
        if were_shown:
            logging.enable_progress_bar()


@contextmanager
def _explaining(name: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # The hub, the tokenizers and safetensors each raise their own.
        cause = str(error).strip().partition("\n")[0]
        if Path(name).exists():
            advice = "Name a folder that holds what `save_pretrained` writes, with the processor."
        else:
            advice = (
                "It is no folder, and could not be fetched from Hugging Face. Check the name, or "
                f"run `hf download {name} --local-dir FOLDER` where there is a network, and name "
                "that folder."
            )
        raise OSError(f"Cannot open the recogniser {name}. {advice} ({cause})") from error
