"""The RTTM file of a diarised recording, with a hidden record by which a correction shows."""

import json
from collections.abc import Iterable
from typing import Any

from torchdiva.corpus.finding.recording import InputRecording
from torchdiva.corpus.planning.request import Request
from torchdiva.corpus.turn_files.segment import as_id
from torchdiva.diarization import TalkerTurn
from torchdiva.io.audio.atomic import write_atomically
from torchdiva.io.digests import short_digest

_FORMAT_VERSION = 1


class RttmOutput:
    """The record is a file of its own, since not every reader of RTTM takes comments."""

    def __init__(self, recording: InputRecording, request: Request) -> None:
        self._recording = recording
        self.path = request.folder / request.rttm_name(recording)
        self._record_path = self.path.with_name(f".{self.path.name}.json")
        channels, loopback = request.settings.channels, request.settings.loopback
        self._options = {
            "num_talkers": request.num_talkers,
            "channels": channels and [*channels],
            "loopback": loopback and [*loopback],
            "speech_check": request.checks_speech,
        }

    def write(
        self, turns: Iterable[TalkerTurn], sample_rate: int, doubts: Iterable[str] = ()
    ) -> None:
        lines = (self._line(turn, sample_rate) for turn in turns)
        content = "".join(lines).encode(errors="replace")
        record = {
            "format_version": _FORMAT_VERSION,
            "digest": short_digest(content),
            "fingerprint": self._recording.fingerprint(),
            "doubts": list(doubts),
            **self._options,
        }
        write_atomically(self._record_path, json.dumps(record).encode())
        write_atomically(self.path, content)

    def is_edited(self) -> bool:
        """Whether somebody else wrote or changed the file."""
        return self._record().get("digest") != short_digest(self.path.read_bytes())

    def is_of_other_audio(self) -> bool:
        record = self._record()
        return "fingerprint" in record and not self._recording.matches(record["fingerprint"])

    def changed_options(self) -> list[str]:
        # Earlier releases had no speech check, which is no reason to warn of each of their files.
        record = {"speech_check": self._options["speech_check"], **self._record()}
        return [name for name, value in self._options.items() if record.get(name) != value]

    def doubts(self) -> tuple[str, ...]:
        """What the diariser warned of. Whoever edited the turns has settled that."""
        return () if self.is_edited() else tuple(self._record().get("doubts", ()))

    def _line(self, turn: TalkerTurn, sample_rate: int) -> str:
        start, stop = (1000 * sample // sample_rate for sample in (turn.start, turn.stop))
        times = f"{start / 1000:.3f} {(stop - start) / 1000:.3f}"
        recording, talker = as_id(self._recording.name), f"talker{turn.talker + 1}"
        return f"SPEAKER {recording} 1 {times} <NA> <NA> {talker} <NA> <NA>\n"

    def _record(self) -> dict[str, Any]:
        try:
            return dict(json.loads(self._record_path.read_bytes()))
        except (OSError, TypeError, ValueError):
            return {}
