"""The words in the extracted turns of a recording."""

import json
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass, field
from pathlib import Path

import torch
from torch import Tensor

from torchdiva.adapters.transformers import Phrase, Recognizer
from torchdiva.adapters.transformers.phrases import split_at_pauses
from torchdiva.corpus import Report
from torchdiva.corpus.errors import first_line
from torchdiva.io.audio.base import AudioError
from torchdiva.io.audio.reading import open_audio
from torchdiva.io.audio.resampling import Resampler
from torchdiva.io.digests import short_digest
from torchdiva.transcription.languages import has_clear_language, talkers_languages
from torchdiva.transcription.parameters import LANGUAGE
from torchdiva.transcription.progress import Progress
from torchdiva.transcription.speech import spoken_pieces
from torchdiva.transcription.transcript import Transcript, Utterance

_TURN_ERRORS = (AudioError, MemoryError, RuntimeError, ValueError)


@dataclass(frozen=True, kw_only=True)
class TurnRecognizer:
    """Recognises the turns in `folder`, except those whose words `progress` has."""

    recognizer: Recognizer
    model_name: str
    device: torch.device
    folder: Path
    progress: Progress
    check_speech: bool
    overwrite: bool
    _pieces: dict[str, list[slice]] = field(default_factory=dict)

    def is_pending(self, turn: Report) -> bool:
        return self.overwrite or self.progress.phrases(self._key(turn)) is None

    def transcribe(
        self, name: str, turns: list[Report], advance: Callable[[float], None]
    ) -> Transcript:
        """`advance` is told the seconds of each turn that had to be recognised."""
        utterances, errors = [], []
        languages = self._languages(turns)
        for turn in turns:
            start, duration = turn.start or 0.0, turn.duration or 0.0
            if self.is_pending(turn):
                try:
                    heard = self._recognize(turn, languages.get(turn.talker))
                except _TURN_ERRORS as error:
                    errors.append(f"{turn.name}: {first_line(error)}")
                    continue
                self.progress.keep_phrases(self._key(turn), turn.name, heard)
                advance(duration)
            phrases = [
                phrase.delayed(start) for phrase in self.progress.phrases(self._key(turn)) or []
            ]
            utterances.append(
                Utterance(
                    talker=turn.talker_name or turn.talker or "",
                    start=start,
                    end=start + duration,
                    phrases=phrases,
                )
            )
        self._pieces.clear()
        utterances.sort(key=lambda utterance: (utterance.start, utterance.talker))
        return Transcript(name=name, utterances=utterances, errors=errors)

    def _languages(self, turns: list[Report]) -> dict[str | None, str]:
        """Those of the talkers, if they have to be detected."""

        def speech_in(turn: Report) -> list[Tensor]:
            with suppress(*_TURN_ERRORS):  # It is named when its words are sought.
                return list(self._speech(turn).values())
            return []

        is_open = self.recognizer.language is None and self.recognizer.back_end.detects_language
        if is_open and any(map(self.is_pending, turns)):
            return talkers_languages(self.recognizer, turns, speech_in)
        return {}

    def _recognize(self, turn: Report, language: str | None) -> list[Phrase]:
        return [
            phrase.delayed(start)
            for start, piece in self._speech(turn).items()
            for phrase in self._words(piece, language)
        ]

    def _words(self, piece: Tensor, usual: str | None) -> list[Phrase]:
        """In the talker's `usual` language, unless the piece is long and clearly in another."""

        def hear(language: str | None) -> list[Phrase]:
            return self.recognizer.phrases(piece[None, None], language=language)[0]

        if usual and len(piece) >= LANGUAGE.min_seconds * self.recognizer.sample_rate:
            heard = hear(None)
            if heard and (heard[0].language == usual or has_clear_language(self.recognizer, piece)):
                return heard
        return hear(usual)

    def _speech(self, turn: Report) -> dict[float, Tensor]:
        """The pieces in which someone speaks, by the second of the turn at which each starts."""
        voice, rate = self._read(turn), self.recognizer.sample_rate
        if turn.name not in self._pieces:
            self._pieces[turn.name] = list(
                spoken_pieces(self.recognizer, voice)
                if self.check_speech
                else split_at_pauses(voice, rate)
            )
        return {span.start / rate: voice[span] for span in self._pieces[turn.name]}

    def _read(self, turn: Report) -> Tensor:
        with closing(open_audio(self.folder / turn.outputs[0])) as file:
            if file.sample_rate == self.recognizer.sample_rate:
                voice = file.read(0, file.num_samples)
            else:
                resampler = Resampler(
                    file.sample_rate, self.recognizer.sample_rate, file.num_samples
                )
                voice = resampler.read(file.read, 0, resampler.num_samples)
        return voice[0].to(self.device)

    def _key(self, turn: Report) -> str:
        """All that the words depend on: the turn's audio, as its report tells it, and the model."""
        audio = turn.name, turn.fingerprint, turn.settings, turn.file_digests
        model = [self.model_name, self.recognizer.language]
        # The default adds nothing, so that the journals of earlier releases still match.
        unchecked = [] if self.check_speech else ["unchecked"]
        return short_digest(json.dumps([*audio, *model, *unchecked], sort_keys=True).encode())
