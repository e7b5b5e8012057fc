"""The words in the extracted turns of a recording."""

import json
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import torch

from torchdiva.adapters.transformers import Phrase, Recognizer
from torchdiva.corpus import Report
from torchdiva.corpus.errors import first_line
from torchdiva.io.audio.base import AudioError
from torchdiva.io.audio.reading import open_audio
from torchdiva.io.audio.resampling import Resampler
from torchdiva.transcription.progress import Progress, digest
from torchdiva.transcription.transcript import Transcript, Utterance

# A shorter turn takes its language from a longer one, since Whisper cannot tell it from a few
# words. More is surer, but misses more changes of language.
_DETECTION_SECONDS = 5.0


@dataclass(frozen=True, kw_only=True)
class TurnRecognizer:
    """Recognises the turns in `folder`, except those whose words `progress` has."""

    recognizer: Recognizer
    model_name: str
    device: torch.device
    folder: Path
    progress: Progress
    overwrite: bool

    def is_pending(self, turn: Report) -> bool:
        return self.overwrite or self.progress.phrases(self._key(turn)) is None

    def transcribe(
        self, name: str, turns: list[Report], advance: Callable[[float], None]
    ) -> Transcript:
        """`advance` is told the seconds of each turn that had to be recognised."""
        utterances, errors = [], []
        languages: dict[str | None, str | None] = {}
        for turn in sorted(turns, key=lambda turn: -(turn.duration or 0)):
            start, duration = turn.start or 0.0, turn.duration or 0.0
            likely = languages.get(turn.talker) or next(iter(languages.values()), None)
            if self.is_pending(turn):
                try:
                    heard = self._recognize(turn, likely if duration < _DETECTION_SECONDS else None)
                except (AudioError, MemoryError, RuntimeError, ValueError) as error:
                    errors.append(f"{turn.name}: {first_line(error)}")
                    continue
                self.progress.keep_phrases(self._key(turn), turn.name, heard)
                advance(duration)
            phrases = [
                phrase.delayed(start) for phrase in self.progress.phrases(self._key(turn)) or []
            ]
            if phrases:
                languages.setdefault(turn.talker, phrases[0].language)
            utterances.append(
                Utterance(
                    talker=turn.talker_name or turn.talker or "",
                    start=start,
                    end=start + duration,
                    phrases=phrases,
                )
            )
        utterances.sort(key=lambda utterance: (utterance.start, utterance.talker))
        return Transcript(name=name, utterances=utterances, errors=errors)

    def _recognize(self, turn: Report, language: str | None) -> list[Phrase]:
        with closing(open_audio(self.folder / turn.outputs[0])) as file:
            if file.sample_rate == self.recognizer.sample_rate:
                voice = file.read(0, file.num_samples)
            else:
                resampler = Resampler(
                    file.sample_rate, self.recognizer.sample_rate, file.num_samples
                )
                voice = resampler.read(file.read, 0, resampler.num_samples)
        return self.recognizer.phrases(voice[None].to(self.device), language=language)[0]

    def _key(self, turn: Report) -> str:
        """All that the words depend on: the turn's audio, as its report tells it, and the model."""
        audio = turn.name, turn.fingerprint, turn.settings, turn.file_digests
        return digest(
            json.dumps([*audio, self.model_name, self.recognizer.language], sort_keys=True).encode()
        )
