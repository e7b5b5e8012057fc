"""Reading the chosen channels of a recording as one signal."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdiva._utils.checks import MAX_CHANNELS
from torchdiva.corpus.echo import EchoFreeReader
from torchdiva.corpus.finding.channel_files import device_of
from torchdiva.corpus.finding.recording import InputRecording
from torchdiva.corpus.settings import Settings
from torchdiva.io.audio.base import AudioError, AudioFile
from torchdiva.io.audio.reading import open_audio
from torchdiva.io.audio.resampling import Resampler
from torchdiva.io.audio.retiming import Clock, RetimedFile
from torchdiva.io.geometry import Points

# Files of one device that differ by more than this were cut short or do not belong together.
LENGTH_TOLERANCE_SECONDS = 0.1
# Devices are stopped one by one. The larger of these may be trimmed, which is then lost.
_MAX_TRIMMED_SECONDS, _MAX_TRIMMED_SHARE = 2.0, 0.01


@dataclass(frozen=True)
class Layout:
    """The signal that a recording gives under some settings, and where its channels lie.

    `channels` are the microphones in use, of `all_channels`, which include the `loopback`.
    `trimmed` has the seconds that are left off the end of each file that outlasts another device.
    """

    sample_rate: int
    num_samples: int
    channels: tuple[int, ...]
    ref_index: int
    file_rate: int
    geometry: Points = ()
    trimmed: tuple[tuple[Path, float], ...] = ()
    all_channels: tuple[int, ...] = ()
    loopback: tuple[int, ...] = ()

    @property
    def duration(self) -> float:
        return self.num_samples / self.sample_rate

    def rows_among(self, count: int) -> tuple[int, ...] | None:
        """Where the channels in use are among so many: those, all channels, or all microphones."""
        microphones = tuple(n for n in self.all_channels if n not in self.loopback)
        for numbers in self.all_channels, microphones, self.channels:
            if len(numbers) == count:
                return tuple(map(numbers.index, self.channels))
        return None


class _OpenTrack(NamedTuple):
    path: Path
    file: AudioFile
    numbers: tuple[int, ...]
    clock: Clock | None


class RecordingReader:
    """Selects, aligns, resamples and removes a loopback's echo.

    Raises `AudioError` for anything that cannot be extracted.
    """

    def __init__(
        self, recording: InputRecording, tracks: list[_OpenTrack], settings: Settings
    ) -> None:
        self._tracks = tracks
        numbers = [track.numbers for track in tracks] + [t.numbers or () for t in recording.tracks]
        listed = sorted(set().union(*numbers))
        channels = _choose_channels(recording, tracks, listed, settings)
        loopback = settings.loopback or ()
        self._rows = {number: row for row, number in enumerate(channels + loopback)}
        file_rate = _common_rate(tracks)
        available = _common_length(tracks, file_rate, are_aligned=bool(recording.clocks))
        self._offset, length = _stretch(recording, available, file_rate)
        excess = ((t.path, (t.file.num_samples - available) / file_rate) for t in tracks)
        trimmed = tuple(pair for pair in excess if pair[1] > 0 and recording.duration is None)
        rate = settings.rate or file_rate
        self._resampler = Resampler(file_rate, rate, length) if rate != file_rate else None
        length = self._resampler.num_samples if self._resampler else length
        ref_index = channels.index(settings.ref_channel) if settings.ref_channel in channels else 0
        layout = Layout(
            rate, length, channels, ref_index, file_rate, (), trimmed, tuple(listed), loopback
        )
        self.layout = replace(layout, geometry=_positions(settings.geometry or (), layout))
        self._echo_free = (
            EchoFreeReader(self._read_all, len(loopback), length, rate) if loopback else None
        )

    def read(self, start: int, stop: int) -> Tensor:
        """Samples `start` to `stop` at the layout's rate, as (channel, time)."""
        return self._echo_free.read(start, stop) if self._echo_free else self._read_all(start, stop)

    def _read_all(self, start: int, stop: int) -> Tensor:
        if self._resampler:
            return self._resampler.read(self._read_files, start, stop)
        return self._read_files(start, stop)

    def _read_files(self, start: int, stop: int) -> Tensor:
        # NumPy stays on this thread, where torch would compete with the layer for the cores.
        waveform = np.zeros((len(self._rows), stop - start), dtype=np.float32)
        for path, file, numbers, _ in self._tracks:
            first, last = (min(self._offset + n, file.num_samples) for n in (start, stop))
            for number, channel in zip(numbers, file.read(first, last).numpy(), strict=True):
                if number in self._rows:
                    waveform[self._rows[number], : len(channel)] = channel
                    if not np.isfinite(waveform[self._rows[number]]).all():
                        raise AudioError(f"{path} holds non-finite samples (NaN or infinity)")
        return torch.from_numpy(waveform)


@contextmanager
def open_recording(recording: InputRecording, settings: Settings) -> Iterator[RecordingReader]:
    wanted, tracks = settings.channels or recording.channels, list[_OpenTrack]()
    clocks = dict(recording.clocks)
    with ExitStack() as stack:
        for path, numbers in recording.tracks:
            if wanted and numbers and not set(numbers) & {*wanted, *(settings.loopback or ())}:
                continue  # A file whose channels are not used may be broken or absent.
            file = stack.enter_context(closing(open_audio(path, decoder=settings.decoder)))
            if numbers is not None and len(numbers) != (found := file.num_channels):
                raise AudioError(f"{path} has {found} channel(s) instead of {len(numbers)}")
            if clock := clocks.get(path):
                file = RetimedFile(file, clock, (tracks[0].file if tracks else file).sample_rate)
            tracks.append(_OpenTrack(path, file, numbers or tuple(range(file.num_channels)), clock))
        yield RecordingReader(recording, tracks, settings)


def spell(values: Iterable[object]) -> str:
    return ", ".join(map(str, values))


def _choose_channels(
    recording: InputRecording, tracks: list[_OpenTrack], listed: list[int], settings: Settings
) -> tuple[int, ...]:
    present = Counter(number for track in tracks for number in track.numbers)
    if repeated := [number for number, count in present.items() if count > 1]:
        paths = " and ".join(str(track.path) for track in tracks if repeated[0] in track.numbers)
        raise AudioError(f"{paths} both claim to be channel {repeated[0]}")
    if len(listed) == 1 and not settings.dereverberate:
        raise AudioError(f"{recording.paths[0]} is mono; extraction needs two or more channels")
    loopback = settings.loopback or ()
    chosen = tuple(
        n for n in settings.channels or recording.channels or listed if n not in loopback
    )
    if missing := [number for number in chosen + loopback if number not in listed]:
        raise AudioError(f"it has no channel {missing[0]}, only {spell(listed)}")
    if not chosen:
        raise AudioError(f"it has no microphone besides the loopback, {spell(loopback)}")
    if loopback and len(chosen) == 1 and not settings.dereverberate:
        raise AudioError("it has one microphone besides the loopback, which needs --dereverberate")
    if len(chosen) == 1 and not settings.dereverberate:
        raise AudioError(f"the cut is mono; pick from {spell(listed)} with --channels")
    if (count := len(chosen)) > MAX_CHANNELS:
        raise AudioError(f"it has {count} channels; pick up to {MAX_CHANNELS} with --channels")
    if len(chosen) < settings.num_sources:
        raise AudioError(f"{len(chosen)} channels are too few for {settings.num_sources} sources")
    if (reference := settings.ref_channel) not in (None, "auto", *chosen):
        raise AudioError(f"it has no reference channel {reference}, only {spell(chosen)}")
    return chosen


def _positions(geometry: Points, layout: Layout) -> Points:
    """Those of the channels in use, from a geometry of them or of the whole array."""
    channels, listed = layout.channels, layout.all_channels
    if len(geometry) in (0, len(channels)):
        return tuple(map(tuple, geometry))
    if rows := layout.rows_among(len(geometry)):
        return tuple(tuple(geometry[row]) for row in rows)
    in_all = f" in use and {len(listed)} in all" if len(listed) > len(channels) else ""
    raise AudioError(
        f"the geometry has {len(geometry)} microphones for {len(channels)} channels{in_all}"
    )


def _common_rate(tracks: list[_OpenTrack]) -> int:
    first = tracks[0]
    for track in tracks:
        if track.file.sample_rate != first.file.sample_rate:
            raise AudioError(
                f"the sample rates differ: {first.path} is at {first.file.sample_rate} Hz and "
                f"{track.path} at {track.file.sample_rate} Hz"
            )
    return first.file.sample_rate


def _common_length(tracks: list[_OpenTrack], rate: int, *, are_aligned: bool) -> int:
    """Files that are too short end in zeros, unless the others need only a little trimming."""
    by_length = sorted(tracks, key=lambda track: track.file.num_samples)
    shortest, longest = by_length[0].file.num_samples, by_length[-1].file.num_samples
    if shortest == 0:
        raise AudioError(f"{by_length[0].path} holds no samples")
    devices = defaultdict(list)
    for track in by_length:
        devices[device_of(track.path), track.clock].append(track)
    for files in devices.values():
        _check_lengths(files, LENGTH_TOLERANCE_SECONDS * rate)
    trimmable = max(_MAX_TRIMMED_SECONDS * rate, _MAX_TRIMMED_SHARE * longest)
    if any(track.clock not in (None, Clock()) for track in tracks):
        first = tracks[0].file.num_samples
        return first if longest - first <= _MAX_TRIMMED_SECONDS * rate else longest
    excess = longest - shortest
    if excess <= LENGTH_TOLERANCE_SECONDS * rate or (are_aligned and excess > trimmable):
        return longest
    _check_lengths(by_length, trimmable)
    return min(files[-1].file.num_samples for files in devices.values())


def _check_lengths(by_length: list[_OpenTrack], tolerance: float) -> None:
    shortest, longest = by_length[0], by_length[-1]
    if longest.file.num_samples - shortest.file.num_samples > tolerance:
        raise AudioError(
            f"the lengths differ too much: {shortest.path} has {shortest.file.num_samples} "
            f"samples and {longest.path} has {longest.file.num_samples}"
        )


def _stretch(recording: InputRecording, available: int, rate: int) -> tuple[int, int]:
    """The first sample and the length of what is to be read."""
    if recording.duration is None:
        return 0, available
    start, length = recording.start * rate, recording.duration * rate
    limit = available + LENGTH_TOLERANCE_SECONDS * rate
    if not (start >= 0 and length >= 1 and start + length <= limit):
        raise AudioError(
            f"the cut of {recording.duration:g} s from {recording.start:g} s is empty or lies "
            f"outside the {available / rate:g} s of {recording.paths[0]}"
        )
    return round(start), round(length)
