"""A front end and a pretrained recogniser as one module."""

import os
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchdiva._utils import checks
from torchdiva.adapters.transformers import tuning
from torchdiva.adapters.transformers.loading import load
from torchdiva.adapters.transformers.phrases import Phrase, at_usual_level, split_at_pauses


class Recognizer(nn.Module):
    """A front end before Whisper or a CTC model, whose loss reaches the front end.

    Args:
        front_end: Such as `FrontEnd`: from (batch, channel, time) and lengths to (batch, source,
            time). The recogniser hears the first source. With None, it hears channel 0.
        model: A name on Hugging Face, such as "openai/whisper-tiny" or
            "facebook/wav2vec2-base-960h", a folder with a model and its processor, or the model
            itself, which PEFT may have wrapped. It is not copied, and its layer drop is turned off.
        language: Such as "de", "deu" or "German", for Whisper or to choose MMS's adapter. None is
            the checkpoint's own, and if Whisper has none, it detects that of each item.
        frozen: Keep the recogniser's weights fixed and its dropout off, also after `train()`.
            PEFT's adapters, such as LoRA, still train. False unfreezes nothing that is frozen.
        sample_rate: That of the waveforms. None is the front end's, or else the recogniser's.
        processor: What `AutoProcessor` opens, or its name or folder. None is the model's name.

    Attributes:
        model: The recogniser, as `transformers` has it or as it was given.

    Raises:
        ImportError: The `transformers` extra is not installed.
        OSError: The model cannot be fetched or read.
    """

    _given: nn.Module | None = None

    def __init__(
        self,
        front_end: nn.Module | None,
        model: str | os.PathLike[str] | nn.Module,
        *,
        language: str | None = None,
        frozen: bool = True,
        sample_rate: int | None = None,
        processor: Any = None,
    ) -> None:
        super().__init__()
        if not isinstance(front_end, nn.Module | None):
            raise TypeError(f"Expected front_end to be a module or None, found {front_end!r}.")
        if not isinstance(model, str | os.PathLike | nn.Module):
            raise TypeError(
                f"Expected model to be a name, a folder or a module, found {type(model).__name__}."
            )
        own_rate = getattr(front_end, "sample_rate", sample_rate)
        if sample_rate not in (None, own_rate):
            raise ValueError(
                f"Expected the front end's sample_rate, {own_rate}, found {sample_rate}."
            )
        self.front_end, self.back_end, self.frozen = front_end, load(model, processor), frozen
        if isinstance(model, nn.Module):  # Not as a submodule, which would list each weight twice.
            vars(self)["_given"] = model
        rate = self.back_end.sample_rate if own_rate is None else own_rate
        self.sample_rate = checks.integer("sample_rate", rate, 1000)
        self.language = self.back_end.adopt(self._language_code(language))
        if frozen:
            tuning.freeze(self.back_end.model)
        self._train_back_end(True)

    @property
    def model(self) -> nn.Module:
        return self.back_end.model if self._given is None else self._given

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        self._train_back_end(mode)
        return self

    def forward(self, waveforms: Tensor, lengths: Tensor | None, texts: Sequence[str]) -> Tensor:
        """The recogniser's own loss: Whisper's cross-entropy for each token, or CTC.

        Args:
            waveforms: (batch, channel, time). For Whisper, each item lasts at most 30 s.
            lengths: (batch,), the valid samples of each item, or None for all.
            texts: What is said in each, as people write it, or all in capitals.
        """
        if isinstance(texts, str) or not all(isinstance(text, str) for text in texts):
            raise TypeError(f"Expected texts to be a list of strings, found {texts!r}.")
        voices = self._voices(waveforms, lengths)
        if not 0 < len(voices) == len(texts):
            raise ValueError(
                f"Expected one or more items with a text each, found {len(voices)} items and "
                f"{len(texts)} texts."
            )
        return self.back_end.loss(voices, texts, self.language)

    def why_untrainable(self, text: str, seconds: float | None = None) -> str | None:
        """Why the loss cannot be taken of this transcript and so much audio, or None if it can.

        Whisper takes 448 tokens and 30 s. A CTC model needs every letter and digit in its
        alphabet, and a frame for each.
        """
        if not isinstance(text, str):
            raise TypeError(f"Expected text to be a string, found {text!r}.")
        samples = None if seconds is None else round(seconds * self.back_end.sample_rate)
        return self.back_end.why_untrainable(text, samples, self.language)

    def features(self, waveforms: Tensor, lengths: Tensor | None = None) -> list[Tensor]:
        """What the recogniser is given for each item: (mel, frame) for Whisper, or else (time,)."""
        return [self.back_end.features(voice) for voice in self._voices(waveforms, lengths)]

    def transcribe(
        self, waveforms: Tensor, lengths: Tensor | None = None, *, language: str | None = None
    ) -> list[str]:
        """The words of each item, however long it is. `language` replaces the module's own."""
        heard = self.phrases(waveforms, lengths, language=language)
        return [" ".join(phrase.text for phrase in phrases) for phrases in heard]

    @torch.no_grad()
    def phrases(
        self, waveforms: Tensor, lengths: Tensor | None = None, *, language: str | None = None
    ) -> list[list[Phrase]]:
        """As `transcribe`, in phrases with their times. Dropout is off meanwhile."""
        language = self._language_code(language) or self.language
        modes = {module: module.training for module in self.modules()}
        self.eval()
        try:
            with self.back_end.writing(language):
                return [self._decode(voice, language) for voice in self._voices(waveforms, lengths)]
        finally:
            for module, mode in modes.items():
                module.training = mode

    def _train_back_end(self, mode: bool) -> None:
        self.back_end.train(mode and not self.frozen)
        if mode:
            tuning.train_adapters(self.back_end)

    def _language_code(self, language: str | None) -> str | None:
        if not isinstance(language, str | None):
            raise TypeError(f"Expected language to be a string such as 'en', found {language!r}.")
        return None if language is None else self.back_end.language_code(language)

    def _voices(self, waveforms: Tensor, lengths: Tensor | None) -> list[Tensor]:
        """Each item's voice without its padding, at the recogniser's rate."""
        checks.signal("waveforms", waveforms, ("channel", "time"))
        if waveforms.ndim != 3 or waveforms.is_complex():
            raise ValueError(
                f"Expected real waveforms of shape (batch, channel, time), found {waveforms.dtype} "
                f"of shape {tuple(waveforms.shape)}. For one recording, pass waveform[None]."
            )
        batch, _, samples = waveforms.shape
        ends = checks.lengths(lengths, (batch,), samples, "samples", waveforms.device)
        if self.front_end is not None:
            waveforms = self.front_end(waveforms, None if lengths is None else ends)
            if waveforms.ndim != 3:
                raise ValueError(
                    "Expected the front end to give (batch, source, time), found "
                    f"{tuple(waveforms.shape)}."
                )
        voices = [item[0, :end].float() for item, end in zip(waveforms, ends.tolist(), strict=True)]
        for number, voice in enumerate(voices):
            if not voice.isfinite().all():
                raise ValueError(f"Expected finite audio, found NaN or infinity in item {number}.")
        return [_resample(voice, self.sample_rate, self.back_end.sample_rate) for voice in voices]

    def _decode(self, voice: Tensor, language: str | None) -> list[Phrase]:
        phrases, rate = list[Phrase](), self.back_end.sample_rate
        for span in split_at_pauses(voice, rate):
            if not voice[span].any():  # Whisper would hear words in digital silence.
                continue
            heard = self.back_end.decode(at_usual_level(voice[span]), language)
            phrases += [phrase.delayed(span.start / rate) for phrase in heard]
        return phrases


def _resample(voice: Tensor, old_rate: int, new_rate: int) -> Tensor:
    """By the Fourier transform, which takes any ratio of rates on any device."""
    samples = round(len(voice) * new_rate / old_rate)
    if old_rate == new_rate or not samples:
        return voice[:samples]
    # Twice the length keeps the end from wrapping round to the start.
    spectrum = torch.fft.rfft(voice, 2 * len(voice), norm="forward")
    return torch.fft.irfft(spectrum, 2 * samples, norm="forward")[:samples]
