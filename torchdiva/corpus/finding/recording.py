"""A recording as an input describes it, before any of its files is opened."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from torchdiva.corpus.finding.contents import read_contents
from torchdiva.io.audio.retiming import Clock
from torchdiva.io.digests import short_digest

_SAMPLED_BYTES = 4096


class Track(NamedTuple):
    """One file of a recording. Its channels count from 0 unless they have `numbers`."""

    path: Path
    numbers: tuple[int, ...] | None = None


@dataclass(frozen=True)
class InputRecording:
    """Channels that were recorded together.

    Attributes:
        name: The path of the output within the output folder, without a suffix.
        channels: The channels to use unless the user picks others. The default is all.
        start, duration: The stretch to use, in seconds.
        problem: Why the recording cannot be read, if its listing already shows that.
        meeting, talker: For a turn, the recording that it is a stretch of, and who speaks.
        session, talker_name: For a turn, what its turn file calls those two.
        talkers: For a meeting, all who speak in it.
        turns_digest: What tells who speaks when in that meeting from another account of it.
        take_names: What each file is called by itself, where only names have joined them.
        clocks: For each file that was compared with the first device's, its clock on that time.
        left_out: The files of devices that could not be aligned with the others.
        doubts: Where the diariser may be wrong about a meeting.
    """

    name: str
    tracks: tuple[Track, ...] = ()
    channels: tuple[int, ...] | None = None
    start: float = 0.0
    duration: float | None = None
    problem: str | None = None
    meeting: str = ""
    talker: str = ""
    session: str = ""
    talker_name: str = ""
    talkers: tuple[str, ...] = ()
    turns_digest: str | None = None
    take_names: tuple[str, ...] = ()
    clocks: tuple[tuple[Path, Clock], ...] = ()
    left_out: tuple[Path, ...] = ()
    doubts: tuple[str, ...] = ()

    @property
    def paths(self) -> list[Path]:
        return [track.path for track in self.tracks]

    @property
    def origin(self) -> str:
        """What to call the recording when its name alone is not enough."""
        return f"{self.name} ({self.paths[0]})" if self.tracks else self.name

    def fingerprint(self) -> str | None:
        """A digest that tells other audio from this, wherever the files have moved since."""
        contents = read_contents(self.paths)
        return contents and self._digest_with(contents.digest.encode())

    def matches(self, fingerprint: str | None) -> bool:
        """Whether that fingerprint is of this audio, or the files cannot be read to tell."""
        if self.fingerprint() in (fingerprint, None):
            return True
        return self._digest_with(b"".join(map(_sample_bytes, self.paths))) == fingerprint

    def _digest_with(self, content: bytes) -> str:
        return short_digest(repr((self.start, self.duration)).encode() + content)


def _sample_bytes(path: Path) -> bytes:
    """The size and a little from the middle, which is all that earlier releases looked at."""
    with path.open("rb") as stream:
        size = stream.seek(0, os.SEEK_END)
        stream.seek(size // 2)
        return size.to_bytes(8) + stream.read(_SAMPLED_BYTES)
