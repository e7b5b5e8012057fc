"""Listening to the files that their names would join, and remembering what was heard."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from functools import cached_property
from pathlib import Path

import numpy as np

from torchdiva.corpus.clocks.grouping import Membership
from torchdiva.corpus.clocks.parameters import EXCERPTS
from torchdiva.corpus.clocks.sound import Sound
from torchdiva.corpus.finding.contents import stamp_of
from torchdiva.corpus.finding.recording import InputRecording
from torchdiva.corpus.journal import Entry, Journal
from torchdiva.io.audio.base import AudioError, AudioFile
from torchdiva.io.audio.reading import open_audio
from torchdiva.io.audio.retiming import Clock

_NAME, _FORMAT_VERSION = ".clocks.jsonl", 1

# By the index of each part that could be heard. It is empty if there is nothing to change.
Verdict = dict[int, Membership | None]
Judge = Callable[[list[Sound]], list[Membership | None]]


class Listener:
    """Its verdicts are kept in the output `folder`, so that resuming opens no audio."""

    def __init__(self, folder: Path | None, decoder: str) -> None:
        self._journal = folder and Journal(folder / _NAME, "list of clocks", _FORMAT_VERSION)
        self._decoder, self._has_news = decoder, False

    def verdict(self, parts: Sequence[InputRecording], judge: Judge) -> Verdict:
        """A broken file is not judged. Its fault is reported later, if its channels are used."""
        try:
            paths = [path for part in parts for path in part.paths]
            key = stamp_of(paths, [path.stat() for path in paths])
            if key not in self._verdicts and (found := self._listen(parts, judge)) is not None:
                self._verdicts[key], self._has_news = found, True
        except (AudioError, OSError, ValueError):
            return {}
        return self._verdicts.get(key, {})

    def save(self) -> None:
        if self._journal and self._has_news:
            self._journal.rewrite(_as_entry(*pair) for pair in self._verdicts.items())
        self._has_news = False

    @cached_property
    def _verdicts(self) -> dict[str, Verdict]:
        return dict(self._journal.read(_from_entry)) if self._journal else {}

    def _listen(self, parts: Sequence[InputRecording], judge: Judge) -> Verdict | None:
        """None if there is too little to tell."""
        with ExitStack() as stack:
            opened = {n: self._open(part, stack) for n, part in enumerate(parts)}
            sounds = {n: _mixed(files) for n, files in opened.items() if files}
            if len(sounds) < 2 or max(s.seconds for s in sounds.values()) < EXCERPTS.min_seconds:
                return None
            numbers, found = list(sounds), judge(list(sounds.values()))
        return {
            n: member and member._replace(leader=numbers[member.leader])
            for n, member in zip(numbers, found, strict=False)
        }

    def _open(self, part: InputRecording, stack: ExitStack) -> list[AudioFile]:
        """Those of its files that keep its own time."""
        retimed = {path for path, clock in part.clocks if clock != Clock()}
        files = []
        for path in (path for path in part.paths if path not in retimed):
            try:
                files.append(stack.enter_context(closing(open_audio(path, decoder=self._decoder))))
            except AudioError:
                continue
        return [f for f in files if f.num_samples and f.sample_rate == files[0].sample_rate]


def _mixed(files: list[AudioFile]) -> Sound:
    def read(start: int, stop: int) -> np.ndarray:
        total = np.zeros(stop - start, np.float32)
        for file in (file for file in files if start < file.num_samples):
            for channel in file.read(start, min(stop, file.num_samples)).numpy():
                total[: len(channel)] += channel
        if not np.isfinite(total).all():
            raise AudioError("it holds non-finite samples")
        return total

    length = max(file.num_samples for file in files)
    return Sound(read, files[0].sample_rate, length, sum(file.num_channels for file in files))


def _as_entry(key: str, verdict: Verdict) -> Entry:
    parts = {n: m and [m.leader, m.clock and vars(m.clock), m.is_stray] for n, m in verdict.items()}
    return {"files": key, "parts": parts}


def _from_entry(entry: Entry) -> tuple[str, Verdict]:
    parts = dict(entry["parts"]).items()
    return entry["files"], {
        int(n): m and Membership(m[0], m[1] and Clock(**m[1]), m[2]) for n, m in parts
    }
