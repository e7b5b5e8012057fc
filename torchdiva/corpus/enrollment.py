"""The clip that tells whom to extract, and whether a recording is from the same array."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchdiva.corpus.errors import CorpusError
from torchdiva.corpus.finding.inputs import find_inputs
from torchdiva.corpus.finding.joining import Joiner
from torchdiva.corpus.reading import Layout, open_recording
from torchdiva.corpus.settings import Settings
from torchdiva.io.audio.base import AudioError
from torchdiva.io.audio.resampling import Resampler
from torchdiva.io.digests import short_digest

# A second or two is enough, and each batch and window takes the whole clip's spectrogram.
MAX_SECONDS = 30


@dataclass(frozen=True, eq=False)
class Enrollment:
    """All channels of the clip, (channel, time). It is read once, so that a whole run has the same.

    Attributes:
        paths: The files that it was read from.
    """

    samples: np.ndarray
    sample_rate: int
    paths: list[Path]

    @staticmethod
    def read(settings: Settings, output: Path) -> "Enrollment":
        path = Path(str(settings.enrollment))
        recording, *others = find_inputs([path], output, Joiner(), to_one_file=True).recordings
        try:
            if others or recording.problem:
                raise AudioError(recording.problem or f"it holds {len(others) + 1} recordings")
            # Dereverberating admits a mono file, for which there is a better message here.
            as_it_is = Settings(dereverberate=True, decoder=settings.decoder)
            with open_recording(recording, as_it_is) as reader:
                _check_layout(layout := reader.layout)
                samples = reader.read(0, layout.num_samples).numpy()
            if samples.any(-1).sum() < 2:
                raise AudioError("it is silent" + " on all channels but one" * int(samples.any()))
        except AudioError as error:
            raise CorpusError(f"cannot enrol from {path}: {error}") from error
        return Enrollment(samples, layout.sample_rate, recording.paths)

    def digest(self) -> str:
        described = repr((self.sample_rate, self.samples.shape)).encode()
        return short_digest(described + self.samples.tobytes())

    def rows(self, layout: Layout) -> tuple[int, ...]:
        """Where a recording's channels in use are, in a clip of those or of the whole array."""
        count, listed, used = len(self.samples), layout.all_channels, layout.channels
        if (rows := layout.rows_among(count)) is None:
            in_use = f", of which {len(used)} are in use," if len(used) < len(listed) else ""
            raise AudioError(
                f"it has {len(listed)} channel(s){in_use} and the enrolment clip has {count}; both "
                "must come from the same array"
            )
        return rows

    def clip_for(self, layout: Layout) -> Tensor:
        """With the channels and at the rate of a recording."""
        clip = torch.from_numpy(self.samples[list(self.rows(layout))])
        if layout.sample_rate == self.sample_rate:
            return clip
        resampler = Resampler(self.sample_rate, layout.sample_rate, clip.shape[-1])
        return resampler.read(lambda start, stop: clip[:, start:stop], 0, resampler.num_samples)


def _check_layout(layout: Layout) -> None:
    if len(layout.channels) < 2:
        raise AudioError("it is mono, and only an array can tell where a voice is")
    if layout.duration > MAX_SECONDS:
        raise AudioError(
            f"it lasts {layout.duration:.1f} s; cut out {MAX_SECONDS} s or less with that voice"
        )
