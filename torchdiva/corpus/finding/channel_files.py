"""Joining files that each hold one channel into recordings."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import closing
from pathlib import Path

from torchdiva.corpus.finding.recording import InputRecording, Track
from torchdiva.io.audio.base import AudioError
from torchdiva.io.audio.reading import open_audio

# The groups are what comes before the channel, its number, and what comes after.
_CHANNEL_NAMES = (
    # talk.CH1, talk_ch01, talk-channel-1, talk mic1, talk/ch1, and ch1
    r"(?:(.*[^/])[-._ /])?(?:ch|chan|channel|mic)[-_ ]?([0-9]+)()",
    # ES2002a.Array1-01 and AMI_WSJ20-Array1-1_T10c0201, in which Array2 is another recording
    r"(.*array[0-9]*)[-_]([0-9]+)(|_[^/]*)",
)
# ZOOM0001_Tr1, take/Track 01 and TASCAM_0001S1. Beside them lie stereo pairs, such as Tr34.
_TRACK_NAMES = (
    r"(?:(.*[^/])[-._ /])?(?:tr|trk|track)[-_ ]?([0-9]+)()",
    r"(.*tascam_[0-9]+)_?s([0-9]+)()",
)


def group_channels(named_files: Iterable[tuple[str, Path]]) -> list[InputRecording]:
    """One recording per set of channel files, in numeric order, and one per other file."""
    recordings, groups = [], defaultdict(list)
    for name, path in named_files:
        match = _match(_CHANNEL_NAMES, name) or _match(_TRACK_NAMES, name)
        if match and (match.re.pattern in _CHANNEL_NAMES or count_channels(path) < 2):
            stem = (match[1] or path.resolve().parent.name) + match[3]
            groups[stem, path.suffix.lower()].append((int(match[2]), name, path))
        else:
            recordings.append(InputRecording(name, (Track(path),)))
    for (stem, _), members in groups.items():
        # Names like take_mic1 and take_mic2 are also given to whole arrays.
        if len(members) == 1 or all(count_channels(path) > 1 for *_, path in members):
            recordings += [InputRecording(name, (Track(path),)) for _, name, path in members]
        else:
            tracks = (Track(path, (number,)) for number, _, path in sorted(members))
            names = tuple(name for _, name, _ in sorted(members))
            recordings.append(InputRecording(stem, tuple(tracks), take_names=names))
    return sorted(recordings, key=lambda recording: recording.name)


def as_one_recording(paths: Sequence[Path]) -> InputRecording | None:
    """Mono files as channels in the order given, unless they are called NAME.CH1 and so on."""
    stems = {(match := _match(_CHANNEL_NAMES, path.stem)) and match[1] for path in paths}
    is_named = len(stems) == 1 and all(stems) and len({path.parent for path in paths}) == 1
    if len(paths) < 2 or is_named or any(count_channels(path) != 1 for path in paths):
        return None
    # They go by the one number in which their names differ, or else count from 0.
    columns = zip(*(map(int, re.findall("[0-9]+", str(path))) for path in paths), strict=False)
    differing = [column for column in columns if len(set(column)) == len(paths)]
    numbers = differing[0] if len(differing) == 1 else tuple(range(len(paths)))
    tracks = (Track(path, (number,)) for path, number in zip(paths, numbers, strict=True))
    names = tuple(path.stem for path in paths)
    return InputRecording(names[0], tuple(tracks), channels=numbers, take_names=names)


def without_channel(name: str) -> str:
    """The recording that a channel of this name belongs to."""
    match = _match(_CHANNEL_NAMES, name)
    return match[1] + match[3] if match and match[1] else name


def device_of(path: Path) -> str:
    """The same for the files that one recorder wrote, as far as their names tell."""
    name = path.with_suffix("").as_posix()
    match = _match(_CHANNEL_NAMES + _TRACK_NAMES, name)
    return (match[1] or "") + match[3] if match else name


def _match(patterns: Iterable[str], name: str) -> re.Match[str] | None:
    return next(filter(None, (re.fullmatch(p, name, re.IGNORECASE) for p in patterns)), None)


def count_channels(path: Path) -> int:
    """Zero for a file that does not open."""
    try:
        with closing(open_audio(path)) as file:
            return file.num_channels
    except AudioError:
        return 0
