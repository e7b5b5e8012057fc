"""Whisper: its log-mel features in torch, its loss, and greedy decoding with timestamps."""

import logging
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from torchdiva._utils import precision
from torchdiva.adapters.transformers.back_end import BackEnd
from torchdiva.adapters.transformers.languages import choose_code
from torchdiva.adapters.transformers.phrases import Phrase

_TIMESTAMP_SECONDS = 0.02
_IGNORED_LABEL = -100
# Whisper's own rule: there is no speech if that is so likely, and the words so unlikely.
_NO_SPEECH_PROBABILITY, _NO_SPEECH_LOG_LIKELIHOOD = 0.6, -1.0
# What follows the last timestamp is decoded again if it lasts so many seconds, and has this share
# of the whole's power. Less of either finds more late words, and invents more from the noise.
_REST_SECONDS, _REST_POWER = 1.5, 0.1
# Starting again any closer to the last start would only repeat the failure.
_MIN_ADVANCE_SECONDS = 0.5
# Decoding is stuck once it has said the same so many times, over so many tokens. People repeat
# themselves too, so less would cut their words, while more only takes longer.
_LOOP_REPEATS, _LOOP_TOKENS = 4, 24


class Whisper(BackEnd):
    """Any size, multilingual or English-only."""

    def __init__(self, model: Any, extractor: Any, tokenizer: Any) -> None:
        super().__init__()
        settings = model.generation_config
        if not hasattr(settings, "no_timestamps_token_id"):
            raise ValueError(
                f"Expected Whisper's generation_config.json in {model.name_or_path}, found none "
                "with timestamps. Copy that of the model from which it was trained."
            )
        self.model, self.tokenizer, self._extractor = model, tokenizer, extractor
        self.sample_rate: int = extractor.sampling_rate
        self._first_timestamp: int = settings.no_timestamps_token_id + 1
        tokens = settings.lang_to_id if getattr(settings, "is_multilingual", False) else {}
        self._languages = {name.strip("<|>"): token for name, token in tokens.items()}

    @property
    def detects_language(self) -> bool:
        """Fine-tuning on one language spoils the detection."""
        return bool(self._languages) and not self._own_language

    def language_code(self, language: str) -> str:
        return choose_code(language, list(self._languages) or ["en"], self.model.name_or_path)

    def language_probabilities(self, voice: Tensor) -> dict[str, float]:
        start = [[self.model.generation_config.decoder_start_token_id]]
        scores = self._scores(self._encode([voice]), torch.tensor(start, device=voice.device))
        probabilities = scores[0, list(self._languages.values())].softmax(-1)
        return dict(zip(self._languages, probabilities.tolist(), strict=True))

    def adopt(self, language: str | None) -> str | None:
        if language is None and self._own_language:
            return self.language_code(self._own_language)
        return language

    def features(self, voice: Tensor) -> Tensor:
        """From (time,) to (mel, frame), padded with silence to Whisper's 30 s."""
        extractor = self._extractor
        if len(voice) > extractor.n_samples:
            raise ValueError(
                f"Expected at most {extractor.chunk_length} s for Whisper, found "
                f"{len(voice) / self.sample_rate:.2f} s. Cut the recording and its transcript."
            )
        with precision.full(voice.device):
            padded = nn.functional.pad(voice, (0, extractor.n_samples - len(voice)))
            window = torch.hann_window(extractor.n_fft, device=voice.device)
            spec = torch.stft(
                padded, extractor.n_fft, extractor.hop_length, window=window, return_complex=True
            )
            power = torch.view_as_real(spec[:, :-1]).square().sum(-1)
            mel = torch.from_numpy(extractor.mel_filters).to(power).T @ power
            levels = mel.clamp_min(1e-10).log10()
            return (torch.maximum(levels, levels.max() - 8) + 4) / 4

    def loss(self, voices: Sequence[Tensor], texts: Sequence[str], language: str | None) -> Tensor:
        encoded = self._encode(voices)
        languages = [language] * len(texts) if language else self._detect_languages(encoded)
        rows = [torch.tensor(self._labels(*pair)) for pair in zip(texts, languages, strict=True)]
        for number, row in enumerate(rows):
            if reason := self._why_too_many(len(row)):
                raise ValueError(f"Cannot take the loss of item {number}: {reason}.")
        labels = nn.utils.rnn.pad_sequence(rows, batch_first=True, padding_value=_IGNORED_LABEL)
        labels = labels.to(voices[0].device)
        return self.model(encoder_outputs=encoded, labels=labels, use_cache=False).loss

    def why_untrainable(self, text: str, samples: int | None, language: str | None) -> str | None:
        if samples is not None and samples > self._extractor.n_samples:
            return (
                f"the audio lasts {samples / self.sample_rate:.2f} s, and Whisper hears at most "
                f"{self._extractor.chunk_length} s"
            )
        return self._why_too_many(len(self._labels(text, language or "en")))

    def decode(self, voice: Tensor, language: str | None) -> list[Phrase]:
        """Whisper may stop before the speech does, so it is started again from where it stopped."""
        encoded, rate = self._encode([voice]), self.sample_rate
        language = language or self._detect_languages(encoded)[0]
        phrases, unfinished = self._parse(
            self._generate(encoded, language), len(voice) / rate, language
        )
        stop = round(phrases[-1].end * rate) if phrases else 0
        rest = voice[stop:]
        is_long = stop >= _MIN_ADVANCE_SECONDS * rate and len(rest) >= _REST_SECONDS * rate
        if is_long and rest.square().mean() > _REST_POWER * voice.square().mean():
            later = [phrase.delayed(stop / rate) for phrase in self.decode(rest, language)]
            return phrases + (later or unfinished)
        return phrases + unfinished

    @property
    def _own_language(self) -> str | None:
        """That of a checkpoint which was fine-tuned on one. It may be stored as its token."""
        own = getattr(self.model.generation_config, "language", None)
        if isinstance(own, list | tuple) and len(set(own)) == 1:
            own = own[0]
        return own.strip("<|>") if self._languages and isinstance(own, str) else None

    def _why_too_many(self, tokens: int) -> str | None:
        if tokens > (limit := self.model.config.max_target_positions):
            return f"the transcript has {tokens} tokens, and Whisper takes at most {limit}"
        return None

    def _encode(self, voices: Sequence[Tensor]) -> Any:
        features = torch.stack([self.features(voice) for voice in voices])
        return self.model.get_encoder()(features.to(self.model.dtype))

    def _detect_languages(self, encoded: Any) -> list[str]:
        if not self._languages:
            return ["en"] * len(encoded.last_hidden_state)
        codes = {token: code for code, token in self._languages.items()}
        return [codes[t] for t in self.model.detect_language(encoder_outputs=encoded).tolist()]

    def _labels(self, text: str, language: str) -> list[int]:
        """All after the start token. Whisper begins each word with a space, even the first."""
        settings = self.model.generation_config
        task = (
            [self._languages[language], settings.task_to_id["transcribe"]]
            if self._languages
            else []
        )
        spaced = "".join(f" {word}" for word in _in_sentence_case(text, language).split())
        words = self.tokenizer(spaced, add_special_tokens=False).input_ids
        return [*task, settings.no_timestamps_token_id, *words, self.tokenizer.eos_token_id]

    def _generate(self, encoded: Any, language: str) -> list[int]:
        """Without timestamps, Whisper tends to stop after the first sentence."""
        task = {"language": language, "task": "transcribe"} if self._languages else {}
        with _hiding_own_deprecation():
            generated = self.model.generate(
                encoder_outputs=encoded,
                return_timestamps=True,
                force_unique_generate_call=True,
                num_beams=1,
                stopping_criteria=[self._is_stuck],
                **task,
            )
        tokens = generated[:, : self._loop_start(generated[0].tolist())]
        return [] if self._is_invented(encoded, tokens) else tokens[0].tolist()

    def _is_invented(self, encoded: Any, tokens: Tensor) -> bool:
        """`tokens` is one row. Whisper scores "no speech" right after its start token."""
        no_speech = self.model.generation_config.no_timestamps_token_id - 1
        if self._scores(encoded, tokens[:, :1])[0].softmax(-1)[no_speech] < _NO_SPEECH_PROBABILITY:
            return False
        prompt = 3 if self._languages else 1
        surprise = nn.functional.cross_entropy(
            self._scores(encoded, tokens[:, :-1])[prompt - 1 :], tokens[0, prompt:]
        )
        return bool(-surprise < _NO_SPEECH_LOG_LIKELIHOOD)

    def _scores(self, encoded: Any, tokens: Tensor) -> Tensor:
        """(position, token): the logits of what follows each of one row of tokens."""
        output = self.model(encoder_outputs=encoded, decoder_input_ids=tokens, use_cache=False)
        return output.logits[0].float()

    def _parse(
        self, tokens: list[int], duration: float, language: str
    ) -> tuple[list[Phrase], list[Phrase]]:
        """The phrases that a timestamp ends, and any last one that none does."""

        def phrase(end: float) -> list[Phrase]:
            text = self.tokenizer.decode(words, clean_up_tokenization_spaces=False).strip()
            return [Phrase(start, max(start, end), text, language)] if text else []

        phrases, start, words = [], 0.0, list[int]()
        for token in tokens:
            if token >= self._first_timestamp:
                time = min((token - self._first_timestamp) * _TIMESTAMP_SECONDS, duration)
                phrases += phrase(time)
                start, words = time, []
            elif token < self.tokenizer.eos_token_id:
                words.append(token)
        return phrases, phrase(duration)

    def _is_stuck(self, tokens: Tensor, *_: Any, **__: Any) -> Tensor:
        stuck = [self._loop_start(row) is not None for row in tokens.tolist()]
        return torch.tensor(stuck, device=tokens.device)

    def _loop_start(self, tokens: list[int]) -> int | None:
        """If the tokens end in a loop, where its first repetition starts."""
        places = [n for n, token in enumerate(tokens) if token < self.tokenizer.eos_token_id]
        words = [tokens[n] for n in places]
        for period in range(1, len(words) // _LOOP_REPEATS + 1):
            span = max(_LOOP_REPEATS * period, _LOOP_TOKENS)
            if span <= len(words) and words[-span:-period] == words[period - span :]:
                return places[period - span]
        return None


def _in_sentence_case(text: str, language: str) -> str:
    """Capitals throughout, as in LibriSpeech, would be most of the loss. Other text is kept."""
    if not text.isupper() or not all(letter.isupper() for letter in text if letter.isalpha()):
        return text
    text = re.sub(r"(^|[.!?]\s)\W*\w", lambda start: start[0].upper(), text.strip().lower())
    return re.sub(r"\bi\b", "I", text) if language == "en" else text


@contextmanager
def _hiding_own_deprecation() -> Iterator[None]:
    """The library's Whisper calls the library's `generate` in a way that this warns of."""

    def is_other(record: logging.LogRecord) -> bool:
        return not ("`generation_config`" in (text := record.getMessage()) and "deprecated" in text)

    logger = logging.getLogger("transformers.generation.utils")
    logger.addFilter(is_other)
    try:
        yield
    finally:
        logger.removeFilter(is_other)
