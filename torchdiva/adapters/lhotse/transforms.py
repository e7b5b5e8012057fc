"""The transform of cuts, and that of a recording's audio."""

import os
import warnings
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import torch
from lhotse import CutSet, MonoCut, Recording
from lhotse.augmentation import AudioTransform
from lhotse.cut import Cut, MixedCut, PaddingCut
from torch import Tensor

from torchdiva.adapters.lhotse.fields import join_fields
from torchdiva.adapters.lhotse.recordings import in_memory
from torchdiva.adapters.lhotse.supervisions import move_supervisions
from torchdiva.adapters.lhotse.tracks import audible_tracks
from torchdiva.nn.front_end import FrontEnd
from torchdiva.nn.pilot import check_enrollment
from torchdiva.nn.trained import storage
from torchdiva.nn.trained.building import build_front_end

Clip: TypeAlias = str | os.PathLike[str] | Recording | Cut | Tensor | np.ndarray


class EnhanceCuts:
    """Turns multichannel cuts into mono cuts of their talker, with the audio in memory.

    It goes first among a dataset's `cut_transforms`. The new cut starts at zero, and its
    supervisions, alignments, custom recordings and temporal arrays are moved to match. A label that
    cannot be kept in step raises a `ValueError`. Precomputed features are dropped, since they are
    those of the microphones.

    Args:
        front_end: For one source, on the CPU, at the cuts' sample rate.
        enrollment: A clip that chooses the talker, as for `FrontEnd`, with the cuts' channels: an
            audio file, a recording, a cut, or (channel, time) samples at the cuts' rate.
    """

    # For transforms that were pickled without it.
    enrollment: Tensor | None = None

    def __init__(self, front_end: FrontEnd, *, enrollment: Clip | None = None) -> None:
        if not isinstance(front_end, FrontEnd):
            raise TypeError(f"Expected front_end to be a FrontEnd, found {front_end!r}.")
        if front_end.layer.num_sources != 1 or front_end.layer.scaling == "images":
            raise ValueError(f"Expected a front end with one output, found {front_end.layer}.")
        self.front_end = front_end
        if enrollment is not None:
            self.enrollment = _read_clip(enrollment, front_end.sample_rate)

    def __call__(self, cuts: CutSet | Cut) -> Any:
        """A batch is enhanced at once. For a whole corpus, `cuts.map(self)` does it lazily."""
        if isinstance(cuts, Cut):
            return self._enhance(cuts)
        return CutSet.from_cuts([self._enhance(cut) for cut in cuts])

    @torch.no_grad()
    def _enhance(self, cut: Any) -> Cut:
        if isinstance(cut, PaddingCut):
            return cut
        self._check(cut)
        name = cut.id if isinstance(cut, MixedCut) else cut.recording_id
        tracks = list(audible_tracks(cut))
        try:
            supervisions = [s for t in tracks for s in move_supervisions(t, name, cut.duration)]
            custom = join_fields(tracks, cut.duration)
        except ValueError as error:
            raise ValueError(f"Cannot keep the labels of the cut {cut.id}. {error}") from error
        # Only if there is one, since a subclass need not know of it.
        options = {} if self.enrollment is None else {"enrollment": self.enrollment}
        try:
            voice = self.front_end(torch.tensor(cut.load_audio()), **options).numpy()
        except ValueError as error:
            raise ValueError(f"Cannot enhance the cut {cut.id}. {error}") from error
        return MonoCut(
            id=cut.id,
            start=0.0,
            duration=cut.duration,
            channel=0,
            supervisions=supervisions,
            recording=in_memory(name, voice, cut.sampling_rate),
            custom=custom,
        )

    def _check(self, cut: Any) -> None:
        if not cut.has_recording:
            raise ValueError(f"Expected a recording in the cut {cut.id}, found none.")
        if cut.sampling_rate != (rate := self.front_end.sample_rate):
            raise ValueError(
                f"Expected the cut {cut.id} at the front end's {rate} Hz, found "
                f"{cut.sampling_rate} Hz. Use `cuts.resample({rate})`."
            )
        sounds = [track.cut for track in audible_tracks(cut) if not track.is_padding]
        if all(isinstance(sound, MonoCut) for sound in sounds) and any(
            sound.recording.num_channels > 1 for sound in sounds
        ):
            warnings.warn(
                "EnhanceCuts was given one channel of an array. Trim with "
                "`trim_to_supervisions(keep_all_channels=True)`, and select no channel.",
                stacklevel=2,
            )


@dataclass
class ExtractTalker(AudioTransform):
    """Replaces each channel with the talker as heard there, since lhotse keeps the channel count.

    lhotse selects channels before it transforms them, so mono cuts need `EnhanceCuts` instead. A
    manifest that holds this transform opens once this module is imported.

    Attributes:
        model: "pretrained" or the path of a checkpoint. None is blind.
        dereverberate: Aim at the dry speech, as for `FrontEnd`. A checkpoint may imply it.
        keep: "one" talker or "all", as for `FrontEnd`. None is the checkpoint's, or "one".
        enrollment: The path of a clip from the same array, which chooses the talker.
    """

    model: str | None = None
    dereverberate: bool = field(default=False, kw_only=True)
    keep: str | None = field(default=None, kw_only=True)
    enrollment: str | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        self.enrollment = self.enrollment and os.fspath(self.enrollment)  # It goes into manifests.

    @torch.no_grad()
    def __call__(self, samples: np.ndarray, sampling_rate: int) -> np.ndarray:
        """(channel, time) to (channel, time)."""
        options = self.dereverberate, self.keep
        front_end = _front_end(self.model, sampling_rate, *options, self._file_version())
        if len(samples) == 1:
            warnings.warn(
                "ExtractTalker passes one channel through, or only dereverberates it. Load all and "
                "select afterwards, or make mono cuts with EnhanceCuts.",
                stacklevel=2,
            )
            if not front_end.dereverberate:
                return samples
        clip = None if self.enrollment is None else _read_clip(self.enrollment, sampling_rate)
        return front_end(torch.tensor(samples), enrollment=clip)[0].numpy()

    def reverse_timestamps(
        self, offset: float, duration: float | None, sampling_rate: int
    ) -> tuple[float, float | None]:
        return offset, duration

    def _file_version(self) -> object:
        if self.model is None:
            return None
        status = storage.locate(self.model, dereverberate=self.dereverberate).stat()
        return status.st_ino, status.st_size, status.st_mtime_ns


def _read_clip(clip: Clip, rate: int) -> Tensor:
    if isinstance(clip, str | os.PathLike):
        Path(clip).stat()  # Raises for a missing one, in the system's words.
        clip = Recording.from_file(clip)
    if isinstance(clip, Recording | Cut):
        clip = (clip if clip.sampling_rate == rate else clip.resample(rate)).load_audio()
    samples = torch.as_tensor(clip)
    check_enrollment(samples, samples)
    return samples


# lhotse makes a new transform for every cut that it reads from a manifest.
@lru_cache(maxsize=8)
def _front_end(
    model: str | None, rate: int, dereverberate: bool, keep: str | None, file_version: object
) -> FrontEnd:
    return build_front_end(model, rate, dereverberate, {"scaling": "images"}, keep=keep)
