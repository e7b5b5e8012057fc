"""Folders of speech, noise and music, and their division into splits that share nothing."""

from collections.abc import Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path

from torch import Tensor

from torchdiva.io.audio.reading import AUDIO_SUFFIXES, open_audio
from torchdiva.io.audio.resampling import Resampler
from torchdiva.io.textfiles import numbered_lines, read_text
from torchdiva.training.rooms import RATE, SPLITS

# The share of speakers, and of each noise file, that a split takes from the training folder.
_HELD_OUT = 0.1
# The wanted talker, and another to compete or babble.
MIN_SPEAKERS = 2
_CACHE_BYTES = 1 << 30

# The files read most recently come last.
_decoded: dict[Path, Tensor] = {}


@dataclass(frozen=True)
class Clip:
    """A file, or the part of it between two fractions of its length."""

    path: Path
    speaker: str = ""
    text: str = ""
    span: tuple[float, float] = (0.0, 1.0)

    def read(self) -> Tensor:
        """(time,), at the rooms' rate. Do not change it in place."""
        samples = _read_first_channel(self.path)
        return samples[int(self.span[0] * len(samples)) : int(self.span[1] * len(samples))]

    def seconds(self) -> float:
        with closing(open_audio(self.path)) as file:
            return (self.span[1] - self.span[0]) * file.num_samples / file.sample_rate


def read_audio(path: Path) -> Tensor:
    """(channel, time), at the rooms' rate."""
    with closing(open_audio(path)) as file:
        if file.sample_rate == RATE:
            samples = file.read(0, file.num_samples)
        else:
            resampler = Resampler(file.sample_rate, RATE, file.num_samples)
            samples = resampler.read(file.read, 0, resampler.num_samples)
    if not samples.numel() or not samples.isfinite().all():
        raise ValueError(
            f"Expected finite audio in {path}, found it empty or with NaN or infinity."
        )
    return samples.float()


def find_speech(folder: Path) -> list[Clip]:
    """Files named SPEAKER-CHAPTER-NUMBER, with their lines from any `*.trans.txt`."""
    paths, texts = _find_audio(folder), {}
    for transcript in sorted(folder.rglob("*.trans.txt")):
        for _, line in numbered_lines(read_text(transcript)):
            name, *words = line.split()
            texts[name] = " ".join(words)
    return [Clip(path, path.name.split("-")[0], texts.get(path.stem, "")) for path in paths]


def find_noise(folder: Path) -> list[Clip]:
    return [Clip(path) for path in _find_audio(folder)]


def split_speech(
    folder: Path, test_folder: Path | None, more: Sequence[Path] = ()
) -> dict[str, list[Clip]]:
    """Validation takes speakers from `folder`, as does the test if it has no folder of its own.

    The `more` folders go to training, less any speaker who is held out.
    """
    clips = find_speech(folder)
    splits = {} if test_folder is None else {"test": find_speech(test_folder)}
    for clip in [*clips, *splits.get("test", [])]:
        if "-" not in clip.path.name:  # Each file would pass for a speaker of its own.
            raise ValueError(f"Expected names that begin with SPEAKER-, found {clip.path}.")
    speakers = _speakers(clips)
    if shared := sorted(set(speakers) & set(_speakers(splits.get("test", [])))):
        raise ValueError(
            f"Expected different speakers in {folder} and {test_folder}, found {', '.join(shared)} "
            f"in both."
        )
    count = max(round(_HELD_OUT * len(speakers)), MIN_SPEAKERS)
    for name in ("validation", "test")[: 2 - len(splits)]:
        # Evenly spread, since names often sort by gender or by site.
        held = speakers[:: max(len(speakers) // count, 1)][:count]
        splits[name] = [clip for clip in clips if clip.speaker in held]
        speakers = [speaker for speaker in speakers if speaker not in held]
    held_out = set(_speakers(clip for part in splits.values() for clip in part))
    clips += [clip for other in more for clip in find_speech(other)]
    splits["train"] = [clip for clip in clips if clip.speaker not in held_out]
    for name, part in splits.items():
        if (found := len(_speakers(part))) < MIN_SPEAKERS:
            raise ValueError(
                f"Expected at least {MIN_SPEAKERS} speakers for each split, found {found} for "
                f"{name}. A speaker is the part of a file's name before the first hyphen."
            )
    return splits


def split_noise(
    folder: Path, test_folder: Path | None, more: Sequence[Path] = ()
) -> dict[str, list[Clip]]:
    """Validation takes the end of each file, and a test without a folder the part before that."""
    clips = [clip for each in (folder, *more) for clip in find_noise(each)]
    last, before = 1 - _HELD_OUT, 1 - 2 * _HELD_OUT
    spans = {"train": (0.0, last), "validation": (last, 1.0)}
    if test_folder is None:
        spans |= {"train": (0.0, before), "test": (before, last)}
    splits = {name: [replace(clip, span=span) for clip in clips] for name, span in spans.items()}
    if test_folder is not None:
        splits["test"] = find_noise(test_folder)
        trained = {clip.path.resolve() for clip in clips}
        for clip in splits["test"]:
            if clip.path.resolve() in trained:
                raise ValueError(f"Expected other noise for the test, found {clip.path} in both.")
    return splits


def split_music(folder: Path) -> dict[str, list[Clip]]:
    """Whole files are held out, since the end of a tune repeats its beginning."""
    clips, step = find_noise(folder), round(1 / _HELD_OUT)
    if len(clips) < len(SPLITS):
        raise ValueError(
            f"Expected a tune for each of three splits in {folder}, found {len(clips)}."
        )
    trained = [clip for index, clip in enumerate(clips) if index % step > 1]
    return {"train": trained, "validation": clips[::step], "test": clips[1::step]}


def _find_audio(folder: Path) -> list[Path]:
    if not folder.is_dir():
        raise FileNotFoundError(f"Expected a folder of audio, found none at {folder}.")
    found = (path for path in folder.rglob("*") if path.suffix.lower() in AUDIO_SUFFIXES)
    if paths := sorted(path for path in found if not path.name.startswith(".")):
        return paths
    raise ValueError(f"Expected audio files in {folder}, found none.")


def _speakers(clips: Iterable[Clip]) -> list[str]:
    return sorted({clip.speaker for clip in clips})


def _read_first_channel(path: Path) -> Tensor:
    """Babble reads a dozen files for each scene, and decoding them again would starve training."""
    if (samples := _decoded.pop(path, None)) is None:
        samples = read_audio(path)[0].clone()
        while _decoded and sum(kept.nbytes for kept in _decoded.values()) > _CACHE_BYTES:
            del _decoded[next(iter(_decoded))]
    _decoded[path] = samples
    return samples
