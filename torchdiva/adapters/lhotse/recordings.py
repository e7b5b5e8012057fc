"""Custom recordings, such as a target, on the time axis of the new cut."""

import io
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import soundfile
from lhotse import AudioSource, Recording
from lhotse.augmentation import Speed
from lhotse.utils import compute_num_samples

from torchdiva.adapters.lhotse.tracks import PlacedCut

# Two devices that record one session stop within so many seconds, or this share, of each other.
_SLACK_SECONDS, _SLACK_SHARE = 0.05, 0.02


class Part(NamedTuple):
    """What one track has under a name, and the channels that it selects."""

    track: PlacedCut
    recording: Recording
    channels: int | list[int] | None


def in_memory(name: str, samples: np.ndarray, rate: int) -> Recording:
    """As floats, where lhotse's own way would round to 16 bits and clip."""
    content, (channels, count) = io.BytesIO(), samples.shape
    soundfile.write(content, samples.T, rate, "FLOAT", format="WAV")
    source = AudioSource("memory", list(range(channels)), content.getvalue())
    return Recording(name, [source], rate, count, count / rate)


def join_recordings(name: str, parts: Sequence[Part], duration: float) -> Recording:
    """The sum of each track's stretch. As in lhotse, a track's SNR does not scale it."""
    rate, *others = sorted({part.recording.sampling_rate for part in parts})
    if others:
        raise ValueError(
            f"Expected {name} at one sample rate in all tracks, found {rate} and {others[0]} Hz."
        )
    stretches = [_stretch(name, part) for part in parts]
    counts = sorted({len(stretch) for stretch in stretches})
    if counts[:-1] not in ([], [1]):
        raise ValueError(f"Expected as many channels of {name} in all tracks, found {counts}.")
    whole = np.zeros((counts[-1], compute_num_samples(duration, rate)), np.float32)
    for part, stretch in zip(parts, stretches, strict=True):
        room = whole[:, compute_num_samples(part.track.offset, rate) :][:, : stretch.shape[1]]
        room += stretch[:, : room.shape[1]]
    return in_memory(parts[0].recording.id, whole, rate)


def at_speed_of(track: PlacedCut, recording: Recording) -> Recording | None:
    """With the changes of speed that it has missed, if it is then as long as the track's own."""
    changes, wanted = track.speed_changes, track.cut.recording.duration

    def misfit(applied: int) -> float:
        return abs(recording.duration / math.prod(c.factor for c in changes[applied:]) - wanted)

    applied = min(range(len(changes) + 1), key=misfit)
    if misfit(applied) > max(_SLACK_SECONDS, _SLACK_SHARE * wanted):
        return None
    for change in changes[applied:]:
        perturb = recording.perturb_speed if isinstance(change, Speed) else recording.perturb_tempo
        recording = perturb(change.factor)
    return recording


def _stretch(name: str, part: Part) -> np.ndarray:
    (track, recording, channels), cut = part, part.track.cut
    advice = f"If it does not run along the cut's recording, set `cut.{name}_unaligned = True`."
    if recording.has_video:
        raise ValueError(f"Expected only audio in {name}, found video, which cannot be cut out.")
    if track.speed_changes:
        if (perturbed := at_speed_of(track, recording)) is None:
            raise ValueError(
                f"Expected {name} to be as long as the recording before or after its change of "
                f"speed, found {recording.duration:g} s. {advice}"
            )
        recording = perturbed
    available = recording.duration - cut.start
    if available <= max(cut.duration - _SLACK_SECONDS, 0):
        raise ValueError(
            f"Expected {name} to reach the cut's end at {cut.end:g} s, found that it ends at "
            f"{recording.duration:g} s. {advice}"
        )
    return recording.load_audio(channels, cut.start, min(cut.duration, available))
