"""A whole meeting, put together from its finished turns: each talker's track, and the picture."""

from collections import defaultdict
from collections.abc import Container, Iterable, Iterator, Mapping
from contextlib import closing
from pathlib import Path

import torch
from torch import Tensor

from torchdiva.corpus.finding.meetings import Meeting
from torchdiva.corpus.finding.recording import InputRecording
from torchdiva.corpus.planning.collisions import check_is_ours, identity
from torchdiva.corpus.planning.meetings import place
from torchdiva.corpus.planning.request import Request
from torchdiva.corpus.reading import open_recording
from torchdiva.corpus.report import Report
from torchdiva.io.audio.base import AudioError, AudioFile
from torchdiva.io.audio.reading import open_audio
from torchdiva.io.audio.writing import audio_writer
from torchdiva.io.ownership import is_foreign
from torchdiva.io.plotting import Spectrogram, save_spectrograms

_BLOCK_SAMPLES = 2**19
# Only those who speak most get a spectrogram of their own.
_MAX_PANELS = 8

Placed = list[tuple[range, Path]]


class Tracks:
    """Each talker's turns at their places, in silence. What is up to date is not written again."""

    def __init__(self, meeting: Meeting, finished: Mapping[str, Report], request: Request) -> None:
        self._recording, self._request = meeting.recording, request
        with open_recording(meeting.recording, request.settings) as reader:
            self._layout = reader.layout
        self._talkers: dict[str, Placed] = defaultdict(list)
        for turn in meeting.turns:
            if report := finished.get(turn.name):
                span, path = place(turn, self._layout).span, request.folder / report.outputs[0]
                self._talkers[turn.talker].append((span, path))
        self._num_channels = (
            len(self._layout.channels) if request.settings.scaling == "images" else 1
        )

    def save_audio(self) -> None:
        request, layout = self._request, self._layout
        shape, encoding = (self._num_channels, layout.num_samples), request.settings.encoding
        for talker, turns in self._talkers.items():
            path = request.folder / request.track_name(self._recording, talker)
            if not self._is_current(path, turns):
                with audio_writer(path, layout.sample_rate, shape, encoding=encoding) as writer:
                    for block in self._blocks():
                        writer.write(self._assemble(turns, block))

    def save_picture(self) -> None:
        layout, talkers = self._layout, dict(sorted(self._talkers.items()))
        path = self._request.folder / self._request.picture_name(self._recording)
        if self._is_current(path, [turn for turns in talkers.values() for turn in turns]):
            return
        ranked = sorted(talkers, key=lambda name: -sum(len(span) for span, _ in talkers[name]))
        shown, row = sorted(ranked[:_MAX_PANELS]), layout.ref_index
        titles = [f"Before: channel {layout.channels[row]}", *(f"After: {t}" for t in shown)]
        panels = {title: Spectrogram(layout.sample_rate, layout.num_samples) for title in titles}
        with open_recording(self._recording, self._request.settings) as reader:
            for block in self._blocks():
                after = (self._assemble(talkers[talker], block) for talker in shown)
                signals = [reader.read(block.start, block.stop), *after]
                for panel, signal in zip(panels.values(), signals, strict=True):
                    panel.add(signal[min(row, len(signal) - 1)])
        rate = layout.sample_rate
        lanes = {t: [(s.start / rate, len(s) / rate) for s, _ in talkers[t]] for t in talkers}
        save_spectrograms(path, panels, title=self._recording.name, turns=lanes)

    def _blocks(self) -> Iterator[range]:
        whole = range(self._layout.num_samples)
        return (whole[start : start + _BLOCK_SAMPLES] for start in whole[::_BLOCK_SAMPLES])

    def _assemble(self, turns: Placed, block: range) -> Tensor:
        """Where a talker's own turns overlap, they hold the same samples."""
        samples = torch.zeros(self._num_channels, len(block))
        for span, path in turns:
            if (start := max(span.start, block.start)) < (stop := min(span.stop, block.stop)):
                with closing(open_audio(path)) as file:
                    if not self._fits(file, span):
                        raise AudioError(f"{path} was made with other settings; pass --overwrite")
                    part = file.read(start - span.start, stop - span.start)
                samples[:, start - block.start : stop - block.start] = part
        return samples

    def _fits(self, file: AudioFile, span: range) -> bool:
        """In older output folders, a turn that passes the end of the audio goes on in zeros."""
        is_last = span.stop == self._layout.num_samples
        is_as_long = file.num_samples >= len(span) if is_last else file.num_samples == len(span)
        is_alike = (file.sample_rate, file.num_channels) == (
            self._layout.sample_rate,
            self._num_channels,
        )
        return is_as_long and is_alike

    def _is_current(self, path: Path, turns: Placed) -> bool:
        return _is_current(path, [source for _, source in turns], self._recording, self._request)


def check_tracks(meeting: Meeting, pending: Container[str], request: Request) -> None:
    """Raises if putting it together would replace an edited track, or somebody's picture."""
    whole, shown = meeting.recording, defaultdict(list)
    for turn in meeting.turns:
        names = [request.track_name(whole, turn.talker)] * request.tracks
        for name in names + [request.picture_name(whole)] * request.plot:
            shown[request.folder / name].append(turn)
    for path, turns in shown.items():
        sources = [request.folder / request.audio_names(turn)[0] for turn in turns]
        is_redone = any(turn.name in pending for turn in turns)
        is_kept = not is_redone and _is_current(path, filter(identity, sources), whole, request)
        if not is_kept or is_foreign(path):
            check_is_ours(path)


def _is_current(
    path: Path, sources: Iterable[Path], whole: InputRecording, request: Request
) -> bool:
    turn_file = request.turns or request.folder / request.rttm_name(whole)
    if not identity(path) or turn_file.is_dir():
        return False
    return path.stat().st_mtime > max(source.stat().st_mtime for source in [turn_file, *sources])
