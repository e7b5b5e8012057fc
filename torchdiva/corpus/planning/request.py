"""What a run was asked to do, and what its outputs are called."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from torchdiva._utils import options
from torchdiva.corpus.enrollment import Enrollment
from torchdiva.corpus.errors import CorpusError
from torchdiva.corpus.finding.contents import input_fields
from torchdiva.corpus.finding.joining import Joiner, Say
from torchdiva.corpus.finding.listening import Listener
from torchdiva.corpus.finding.recording import InputRecording
from torchdiva.corpus.planning.file_names import track_label
from torchdiva.corpus.reading import RecordingReader
from torchdiva.corpus.report import Report
from torchdiva.corpus.settings import Settings, as_stored, chooser, differences, for_turns
from torchdiva.diarization import TalkerTurn
from torchdiva.io.audio.reading import AUDIO_SUFFIXES
from torchdiva.io.audio.writing import WRITABLE_SUFFIXES
from torchdiva.io.textfiles import is_file
from torchdiva.voice_activity import silero


def locate_turns(turns: str | os.PathLike[str] | None) -> Path | None:
    """A Kaldi data folder stands for its `segments`."""
    if turns is None:
        return None
    return Path(turns, "segments") if is_file(Path(turns, "segments")) else Path(turns)


@dataclass(frozen=True, kw_only=True)
class Request:
    """The arguments of `extract`, and the `file_digests` of its settings as they were then.

    Attributes:
        mono_turns: With `diarize`, gives the turns of a recording of one channel, which would
            otherwise fail, and none for any other.
        is_for_user: Whether the audio is the result, and not a step on the way to one.
        enrollment: The clip that the settings name.
    """

    inputs: list[Path]
    output: Path
    settings: Settings
    turns: Path | None
    diarize: bool
    num_talkers: int | None
    tracks: bool
    file_digests: dict[str, str]
    memory: float | None
    overwrite: bool
    plot: bool
    quiet: bool
    mono_turns: Callable[[RecordingReader], list[TalkerTurn]] | None = None
    is_for_user: bool = True
    enrollment: Enrollment | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        if not self.inputs:
            raise ValueError("Expected at least one input, found none")
        options.check_limit("num_talkers", self.num_talkers)
        options.check_limit("memory", self.memory)
        if self.diarize and self.turns:
            raise ValueError("Expected --turns or --diarize, which finds them, found both")
        if self.num_talkers and not self.diarize:
            raise ValueError("Expected --diarize with --num-talkers, found none")
        if self.tracks and not self.has_turns:
            raise ValueError("Expected --turns or --diarize with --tracks, found neither")
        if self.has_turns:
            flag = "--diarize" if self.diarize else "--turns"
            vars(self).update(settings=for_turns(self.settings, flag))
        if self.has_turns and self.is_file:
            raise CorpusError(f"the turns cannot all go to {self.output}; name a folder")
        if self.is_file and self.output.suffix.lower() not in WRITABLE_SUFFIXES:
            raise CorpusError(f"cannot write {self.output}: name a .wav or .flac file, or a folder")
        if not self.is_file and self.output.exists() and not self.output.is_dir():
            raise CorpusError(f"cannot write into {self.output}: it is not a folder")
        if self.settings.enrollment is not None:
            clip = Enrollment.read(self.settings, self.output)
            digests = self.file_digests | {"enrollment": clip.digest()}
            vars(self).update(enrollment=clip, file_digests=digests)

    @cached_property
    def is_file(self) -> bool:
        """Whether the output is one file, rather than a folder with a report."""
        return self.output.suffix.lower() in AUDIO_SUFFIXES and not self.output.is_dir()

    @property
    def folder(self) -> Path:
        return self.output.parent if self.is_file else self.output

    @property
    def has_turns(self) -> bool:
        return self.diarize or self.turns is not None

    @property
    def chooses_reference(self) -> bool:
        """Where the output need not be what one microphone hears, that is the default for turns."""
        if self.settings.ref_channel is None:
            return self.diarize or (self.has_turns and self.settings.dereverberate)
        return self.settings.ref_channel == "auto"

    @property
    def watches_for_removed_speech(self) -> bool:
        """Not where the user said whom to keep, nor where the level tells nothing."""
        settings = self.settings
        is_chosen = self.has_turns or settings.directions or settings.mixing or chooser(settings)
        return settings.keep == "one" and not is_chosen and settings.scaling != "unit"

    @property
    def checks_speech(self) -> bool:
        """Whether the diariser asks a voice activity model who is a talker."""
        return self.num_talkers is None and silero.is_installed()

    @property
    def draws_each(self) -> bool:
        """Whether each output gets a picture. Turns share that of their meeting."""
        return self.plot and not self.has_turns

    def joiner(self, note: Say, warn: Say) -> Joiner:
        """Steering holds only for one array, so the files are then joined as they are."""
        if self.settings.geometry or self.settings.mixing:
            return Joiner()
        folder = None if self.is_file else self.folder
        return Joiner(Listener(folder, self.settings.decoder), note, warn)

    def audio_names(self, recording: InputRecording) -> list[str]:
        """The output of each source, relative to the folder."""
        count, suffix = self.settings.num_sources, self.output.suffix if self.is_file else ".wav"
        tags = [f".source{n + 1}" for n in range(count)] if count > 1 else [""]
        return [self._stem(recording) + tag + suffix for tag in tags]

    def picture_name(self, recording: InputRecording) -> str:
        return f"{self._stem(recording)}.png"

    def rttm_name(self, meeting: InputRecording) -> str:
        return f"{meeting.name}.rttm"

    def track_name(self, meeting: InputRecording, talker: str) -> str:
        return f"tracks/{meeting.name}.{track_label(talker, meeting.talkers)}.wav"

    def report(self, recording: InputRecording, status: str, **outcome: Any) -> Report:
        if not recording.tracks:  # A list can have very many bad lines, so these stay small.
            return Report(name=recording.name, status=status, **outcome)
        return Report(
            name=recording.name,
            status=status,
            inputs=[str(path.absolute()) for path in recording.paths],
            settings=dict(self._stored_settings),
            fingerprint=recording.fingerprint(),
            file_digests=self._digests(recording),
            talker=recording.talker or None,
            start=recording.start if recording.talker else None,
            **self.given_names(recording),
            **input_fields(recording.paths),
            clocks={
                str(path.absolute()): {"offset": clock.offset, "drift_ppm": clock.drift * 1e6}
                for path, clock in recording.clocks
                if clock.offset or clock.drift
            },
            left_out=[str(path.absolute()) for path in recording.left_out],
            doubts=list(recording.doubts),
            **outcome,
        )

    def given_names(self, turn: InputRecording) -> dict[str, Any]:
        """The fields of a report that can change while its audio stays as it is."""
        return {
            "recording": turn.meeting or None,
            "session": turn.session if self.turns else None,
            "talker_name": turn.talker_name or None,
        }

    def changes_since(self, earlier: Report, recording: InputRecording) -> list[str]:
        # Earlier releases noted a `keep` of "all" for turns too, on which it had no effect.
        settings = earlier.settings | ({"keep": "one"} if self.has_turns else {})
        return differences(settings, self.settings) or [
            f"the {name} file was another"
            for name, digest in self._digests(recording).items()
            if earlier.file_digests.get(name, digest) != digest
        ]

    @cached_property
    def _stored_settings(self) -> dict[str, Any]:
        return as_stored(self.settings)

    def _digests(self, recording: InputRecording) -> dict[str, str]:
        turns = recording.turns_digest
        return self.file_digests | ({"turns": turns} if turns else {})

    def _stem(self, recording: InputRecording) -> str:
        return self.output.stem if self.is_file else recording.name
