"""The data module for a corpus that is multichannel already."""

import math
import warnings
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from torchdiva.io.textfiles import is_file, locate, numbered_lines, parse_json, read_text
from torchdiva.training.batches import Batch, collate
from torchdiva.training.loading import BatchData, Batches, Objection
from torchdiva.training.recordings import Recording
from torchdiva.training.rooms import RATE

_KEYS = ("mixture", "targets", "text", "id", "offset", "duration", "channels")
_MAX_SECONDS = 1e9
_Entry = Recording  # Its name in data modules pickled by 0.1.


class ManifestData(BatchData):
    """Recordings listed in JSON Lines, resampled to 16 kHz.

    A line has `mixture`, a path or one for each channel. Enhancement needs `targets`, a path for
    each talker as heard at the first channel, and recognition needs `text`. `offset` and
    `duration` choose a stretch of all files in seconds, `channels` lists those to use, counting
    from 0 through the mixture's files, and `id` names the recording.

    Args:
        train: The manifest to fit on.
        validation: The one to validate on. Fitting can do without.
        test: The one to test and predict on.
        crop: Cut longer recordings to so many seconds: anywhere anew in each epoch of training,
            and at a fixed place for validation. Tests and predictions are of whole recordings.
        batch_size: For each process. Channel counts and lengths may differ within a batch.
        num_workers: As for `DataLoader`.
    """

    _crop: int | None = None

    def __init__(
        self,
        *,
        train: Path | None = None,
        validation: Path | None = None,
        test: Path | None = None,
        crop: float | None = None,
        batch_size: int = 4,
        num_workers: int = 0,
    ) -> None:
        super().__init__(batch_size, num_workers)
        if crop is not None:
            self._crop = math.ceil(RATE * _seconds("crop", crop))
        manifests = {"train": train, "validation": validation, "test": test}
        self._entries = {
            split: read_manifest(Path(path)) for split, path in manifests.items() if path
        }

    def batches(self, split: str) -> Batches:
        crop = None if split == "test" else self._crop
        return _Recordings(self._listed(split), self.batch_size, split == "train", crop)

    def val_dataloader(self) -> Any:
        if "validation" not in self._entries and self.trainer and self.trainer.state.fn == "fit":
            return []
        return super().val_dataloader()

    def transcripts(self) -> list[str]:
        return [entry.text for entry in self._listed("train")]

    def _leave_out(self, split: str, why: Objection) -> tuple[dict[str, str], int]:
        entries, reasons = self._entries.get(split, []), {}
        for entry in entries:
            samples = entry.count_samples()
            is_cropped = self._crop is not None and self._crop < samples
            if reason := why("" if is_cropped else entry.text, samples / RATE):
                reasons[entry.name] = reason
        if kept := [entry for entry in entries if entry.name not in reasons]:
            self._entries[split] = kept
        return reasons, len(kept)

    def _listed(self, split: str) -> list[Recording]:
        if split not in self._entries:
            raise ValueError(f"Expected a manifest for {split}, found none.")
        return self._entries[split]


@dataclass(frozen=True)
class _Recordings(Batches):
    entries: list[Recording]
    batch_size: int
    shuffles: bool
    crop: int | None

    def __len__(self) -> int:
        return math.ceil(len(self.entries) / self.batch_size)

    def __getitem__(self, index: int) -> Batch:
        epoch, index = divmod(index, len(self))
        order = np.arange(len(self.entries))
        if self.shuffles:
            np.random.default_rng(epoch).shuffle(order)
        chosen = order[index * self.batch_size :][: self.batch_size]
        randoms = {i: np.random.default_rng([epoch, i]) for i in chosen}
        return collate([self.entries[i].read(self.crop, randoms[i]) for i in chosen])


def read_manifest(manifest: Path, problems: dict[str, str] | None = None) -> list[Recording]:
    """A wrong line raises, unless there are `problems` to add it to."""
    entries: list[Recording] = []
    unknown: set[str] = set()
    for number, line in numbered_lines(read_text(manifest)):
        try:
            entries.append(_parse_line(fields := parse_json(line), manifest))
        except ValueError as error:
            if problems is None:
                raise ValueError(f"{manifest}, line {number}: {error}") from error
            problems[f"line {number}"] = str(error)
            continue
        unknown.update(key for key in fields if key not in _KEYS)
    if not entries and not problems:
        raise ValueError(f"Expected recordings in {manifest}, found none.")
    if unknown:
        warnings.warn(
            f"{manifest}: ignoring {', '.join(map(repr, sorted(unknown)))}. The keys that are "
            f"read are {', '.join(_KEYS)}.",
            stacklevel=2,
        )
    return _named(entries, manifest)


def _parse_line(fields: Any, manifest: Path) -> Recording:
    if not isinstance(fields, dict) or not fields.get("mixture"):
        raise ValueError('Expected an object with "mixture".')
    mixture, targets = (_paths(fields.get(key) or [], manifest) for key in ("mixture", "targets"))
    if not isinstance(text := fields.get("text") or "", str):
        raise ValueError(f"Expected text to be a string, found {text!r}.")
    name, offset, duration = map(fields.get, ("id", "offset", "duration"))
    return Recording(
        "" if name is None else str(name),
        mixture,
        targets,
        " ".join(text.split()),
        _seconds("offset", offset or 0, may_be_zero=True),
        None if duration is None else _seconds("duration", duration),
        _channels(fields.get("channels")),
    )


def _paths(listed: Any, manifest: Path) -> list[Path]:
    names = listed if isinstance(listed, list) else [listed]
    for name in names:
        if not isinstance(name, str) or not is_file(locate(name, manifest)):
            raise ValueError(f"Expected the path of an audio file, found {name!r}.")
    return [locate(name, manifest) for name in names]


def _seconds(name: str, value: Any, *, may_be_zero: bool = False) -> float:
    try:
        seconds = float(value)  # Lists made from tables often quote their numbers.
    except (TypeError, ValueError, OverflowError):
        seconds = math.nan
    if isinstance(value, bool) or not 0 <= seconds < _MAX_SECONDS or not (seconds or may_be_zero):
        raise ValueError(f"Expected {name} to be a positive number of seconds, found {value!r}.")
    return seconds


def _channels(value: Any) -> list[int] | int | None:
    numbers = value if isinstance(value, list) else [value]
    are_numbers = all(type(number) is int and number >= 0 for number in numbers)
    if value is not None and not (are_numbers and 0 < len(numbers) == len(set(numbers))):
        raise ValueError(
            f"Expected channels as a list of distinct numbers from 0, found {value!r}."
        )
    return value


def _named(entries: list[Recording], manifest: Path) -> list[Recording]:
    """Predictions are kept and written by name, so an id must do as the name of a file."""
    counts = Counter(entry.name.casefold() for entry in entries)
    named, unfit = [], []
    for position, entry in enumerate(entries):
        parts = entry.name.replace("\\", "/").split("/")
        is_path = entry.name.isprintable() and not {"", ".", ".."} & set(parts)
        if is_path and counts[entry.name.casefold()] == 1:
            named.append(entry)
        else:
            named.append(replace(entry, name=f"{position:06}-{entry.mixture[0].stem}"))
            unfit += [entry.name] if entry.name else []
    if unfit:
        warnings.warn(
            f"{manifest}: {len(unfit)} ids such as {unfit[0]!r} are repeated or cannot name a "
            f"file, so those recordings are named by their position.",
            stacklevel=2,
        )
    return named
