"""Opening a model and its processor, and saying what is missing if that fails."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import nn

from torchdiva.adapters.transformers import tuning
from torchdiva.adapters.transformers.ctc import CTC
from torchdiva.adapters.transformers.mms import MMS
from torchdiva.adapters.transformers.whisper import Whisper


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


def load(model: str | os.PathLike[str] | nn.Module, processor: Any) -> Whisper | CTC:
    """What is opened by its name is in single precision, whatever it was stored in."""
    if isinstance(model, nn.Module):
        network = _unwrapped(model)
        extractor, tokenizer = _processor_parts(processor or _own_name(network))
    else:
        kind = _kind_in(name := os.fspath(model))
        extractor, tokenizer = _processor_parts(processor or name)
        network = _open(kind, name)
    ctc = MMS if MMS.fits(network, tokenizer) else CTC
    back_end = (Whisper if _is_whisper(network.config) else ctc)(network, extractor, tokenizer)
    tuning.prepare(network)
    return back_end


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


def _is_whisper(config: Any) -> bool:
    return config.model_type == "whisper"


def _kind_for(config: Any) -> Any:
    """The class of the model that transcribes, or None."""
    transformers = import_transformers()
    if _is_whisper(config):
        return transformers.WhisperForConditionalGeneration
    return transformers.MODEL_FOR_CTC_MAPPING.get(type(config), None)


def _kind_in(name: str) -> Any:
    transformers = import_transformers()
    with _explaining(name):
        config = transformers.AutoConfig.from_pretrained(name)
    if (kind := _kind_for(config)) is None:
        raise ValueError(f"Expected a Whisper or CTC model in {name}, found {config.model_type}.")
    return kind


def _open(kind: Any, name: str) -> Any:
    with _explaining(name):
        network, found = kind.from_pretrained(name, dtype=torch.float32, output_loading_info=True)
    for key in sorted(found["missing_keys"]):
        if not key.endswith(tuning.MASK_FILLING):
            raise ValueError(
                f"Expected a model that was trained to transcribe in {name}, found no {key}."
            )
        tuning.draw_mask_filling(network.get_parameter(key))
    return network


def _unwrapped(model: Any) -> Any:
    """PEFT puts its adapters into the model itself. Its wrapper expects text as the input."""
    network = model.get_base_model() if hasattr(model, "get_base_model") else model
    kind = _kind_for(network.config) if hasattr(network, "name_or_path") else None
    if kind is None or not isinstance(network, kind):
        raise TypeError(
            "Expected a WhisperForConditionalGeneration or a CTC model such as Wav2Vec2ForCTC, "
            f"found {type(network).__name__}."
        )
    if any(config.is_prompt_learning for config in getattr(model, "peft_config", {}).values()):
        raise ValueError("Expected adapters within the model, such as LoRA, found learnt prompts.")
    return network


def _own_name(network: Any) -> str:
    if not network.name_or_path:
        raise ValueError(
            "Expected `processor` for a model that was not opened by a name, found none."
        )
    return network.name_or_path


def _processor_parts(processor: Any) -> tuple[Any, Any]:
    """The feature extractor and the tokenizer."""
    if isinstance(processor, str | os.PathLike):
        transformers, name = import_transformers(), os.fspath(processor)
        with _explaining(name, "the processor of", " Or pass one as `processor`."):
            extractor = transformers.AutoFeatureExtractor.from_pretrained(name)
            return extractor, transformers.AutoTokenizer.from_pretrained(name)
    if not (hasattr(processor, "feature_extractor") and hasattr(processor, "tokenizer")):
        raise TypeError(
            "Expected processor to be a name, a folder or what `AutoProcessor` opens, found "
            f"{type(processor).__name__}."
        )
    return processor.feature_extractor, processor.tokenizer


@contextmanager
def _explaining(name: str, part: str = "the recogniser", more: str = "") -> Iterator[None]:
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
        raise OSError(f"Cannot open {part} {name}. {advice}{more} ({cause})") from error
