"""Reading a stretch of a listed recording, and no more of its files than that."""

from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchdiva.io.audio.base import AudioFile
from torchdiva.io.audio.reading import open_audio
from torchdiva.io.audio.resampling import Resampler
from torchdiva.training.batches import Example
from torchdiva.training.rooms import RATE

# Files of one recording may differ in length by so much, as may a rounded duration.
_SLACK_SECONDS = 0.1


@dataclass(frozen=True)
class Recording:
    """A line of a manifest, with times in seconds. `channels` may be their count."""

    name: str
    mixture: list[Path]
    targets: list[Path]
    text: str
    offset: float = 0.0
    duration: float | None = None
    channels: list[int] | int | None = None

    def read(self, crop: int | None, random: np.random.Generator) -> Example:
        """At most `crop` samples. A crop has no text, since the words are those of the whole."""
        with ExitStack() as stack:
            tracks = self._open(stack)
            microphones, talkers = tracks[: len(self.mixture)], tracks[len(self.mixture) :]
            (start, stop), text = self._stretch(tracks), self.text
            if crop and crop < stop - start:
                start = _place_crop(start, stop, crop, talkers, random)
                stop, text = start + crop, ""
            mixture = torch.cat([track.read(start, stop) for track in microphones])
            targets = [track.read(start, stop)[:1] for track in talkers]
        example = Example(
            self.name, self._select(mixture), torch.cat([mixture[:0], *targets]), text
        )
        if not (example.mixture.isfinite().all() and example.targets.isfinite().all()):
            raise ValueError(
                f"Expected finite audio in the files of {self.mixture[0]}, found NaN or infinity."
            )
        return example

    def count_samples(self) -> int:
        """Those that `read` gives without a crop, from the headers of the files."""
        with ExitStack() as stack:
            start, stop = self._stretch(self._open(stack))
        return stop - start

    def _open(self, stack: ExitStack) -> list["_Track"]:
        paths = self.mixture + self.targets
        return [_Track(path, stack.enter_context(closing(open_audio(path)))) for path in paths]

    def _stretch(self, tracks: list["_Track"]) -> tuple[int, int]:
        shortest, longest = min(t.length for t in tracks), max(t.length for t in tracks)
        if longest - shortest > _SLACK_SECONDS * RATE:
            raise ValueError(
                f"Expected the files of {self.mixture[0]} to be equally long, found "
                f"{shortest / RATE:.2f} s and {longest / RATE:.2f} s."
            )
        end = longest / RATE if self.duration is None else self.offset + self.duration
        start, stop = (round(min(seconds * RATE, longest)) for seconds in (self.offset, end))
        if start >= stop or end > longest / RATE + _SLACK_SECONDS:
            raise ValueError(
                f"Expected audio from {self.offset:g} s to {max(self.offset, end):g} s in "
                f"{self.mixture[0]}, found that it ends at {longest / RATE:g} s."
            )
        return start, stop

    def _select(self, mixture: Tensor) -> Tensor:
        if self.channels in (None, len(mixture)):
            return mixture
        if not isinstance(self.channels, list) or max(self.channels) >= len(mixture):
            raise ValueError(
                f"Expected channels of {self.mixture[0]} as a list of numbers from 0 to "
                f"{len(mixture) - 1}, found {self.channels}."
            )
        return mixture[self.channels]


class _Track:
    """An open file at the rooms' rate, with zeros past its end."""

    def __init__(self, path: Path, file: AudioFile) -> None:
        if not file.num_samples:
            raise ValueError(f"Expected audio in {path}, found it empty.")
        self._file, self._resampler = file, None
        if file.sample_rate != RATE:
            self._resampler = Resampler(file.sample_rate, RATE, file.num_samples)
        self.length = (self._resampler or file).num_samples

    def read(self, start: int, stop: int) -> Tensor:
        samples = torch.zeros(self._file.num_channels, stop - start)
        if start < (stop := min(stop, self.length)):
            samples[:, : stop - start] = (
                self._resampler.read(self._file.read, start, stop)
                if self._resampler
                else self._file.read(start, stop)
            )
        return samples


def _place_crop(
    start: int, stop: int, crop: int, talkers: list[_Track], random: np.random.Generator
) -> int:
    """A random start. If the first talker is silent there, the rest is tried in random order."""
    drawn = int(random.integers(start, stop - crop + 1))
    others = random.permutation([*range(start, stop - crop, crop), stop - crop]).tolist()
    for position in [drawn, *others]:
        if not talkers or talkers[0].read(position, position + crop)[0].any():
            return position
    return drawn
