"""Writing the outputs of one recording, and noting what its report should say."""

from contextlib import ExitStack
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdiva.corpus.finding.recording import InputRecording
from torchdiva.corpus.planning.request import Request
from torchdiva.corpus.reading import Layout
from torchdiva.corpus.report import Report
from torchdiva.corpus.writing.removed_speech import RemovedSpeech
from torchdiva.functional.preprocessing.channels import Health
from torchdiva.io.audio.base import AudioError
from torchdiva.io.audio.writing import AudioWriter, audio_writer
from torchdiva.io.plotting import Spectrogram, save_spectrograms
from torchdiva.nn.long_form.extraction import Piece


class Outputs(ExitStack):
    """Takes consecutive pieces. The files appear with `finish`, and not at all without it."""

    def __init__(self, recording: InputRecording, layout: Layout, request: Request) -> None:
        super().__init__()
        self._recording, self._layout, self._request = recording, layout, request
        self._names, self._healths = request.audio_names(recording), list[Health]()
        self._writers: list[AudioWriter] = []
        self._removed = RemovedSpeech(layout.sample_rate)
        titles = [f"Before: channel {layout.channels[layout.ref_index]}"]
        titles += [f"After: source {n + 1}" for n in range(len(self._names))]
        size = layout.sample_rate, layout.num_samples
        self._panels = {title: Spectrogram(*size) for title in titles} if request.draws_each else {}

    def write(self, piece: Piece) -> None:
        voices = piece.voices if piece.voices.ndim == 3 else piece.voices[:, None]
        if not np.isfinite(voices.numpy()).all():
            raise AudioError("the extracted signal is not finite")
        self._writers = self._writers or [self._open(name, len(voices[0])) for name in self._names]
        for writer, voice in zip(self._writers, voices, strict=True):
            writer.write(voice)
        if piece.mixture.numpy().any():  # Digital silence says nothing about the channels.
            self._healths.append(piece.health)
        signals = _at_channel(piece.mixture, voices, self._layout.ref_index)
        for panel, signal in zip(self._panels.values(), signals, strict=False):
            panel.add(signal)
        if self._request.watches_for_removed_speech:
            microphone, *kept = _at_channel(piece.mixture, voices, int(piece.health.reference))
            self._removed.add(microphone.numpy(), np.stack([voice.numpy() for voice in kept]))

    def finish(self) -> Report:
        request, layout = self._request, self._layout
        if self._panels:
            path = request.folder / request.picture_name(self._recording)
            save_spectrograms(path, self._panels, title=self._recording.name)
        self.close()
        # A meeting keeps its finished outputs, whose tensors would pin the heap for hours.
        healths, self._healths = self._healths, []
        return request.report(
            self._recording,
            "done",
            outputs=self._names,
            duration=layout.duration,
            sample_rate=layout.sample_rate,
            channels=list(layout.channels),
            clipped_samples=sum(writer.clipped_samples for writer in self._writers),
            removed_speech=self._removed.stretches(),
            trimmed={str(path.absolute()): seconds for path, seconds in layout.trimmed},
            **_summarize(healths, layout.channels),
        )

    def _open(self, name: str, num_channels: int) -> AudioWriter:
        layout, encoding = self._layout, self._request.settings.encoding
        path, shape = self._request.folder / name, (num_channels, layout.num_samples)
        return self.enter_context(audio_writer(path, layout.sample_rate, shape, encoding=encoding))


def _at_channel(mixture: Tensor, voices: Tensor, row: int) -> list[Tensor]:
    """That microphone, and then each source, which has all channels or only one."""
    return [mixture[row], *voices[:, min(row, voices.shape[1] - 1)]]


def _summarize(healths: list[Health], channels: tuple[int, ...]) -> dict[str, Any]:
    """The solver's judgement of each window, as one for the recording."""
    if not healths:
        return {"dead_channels": list(channels)}
    numbers = torch.tensor(channels)
    dead = torch.stack([~health.live for health in healths]).cpu()
    faulty = dead | torch.stack([health.faulty.any(-1) for health in healths]).cpu()
    return {
        "dead_channels": numbers[dead.all(0)].tolist(),
        "faulty_channels": numbers[faulty.any(0) & ~dead.all(0)].tolist(),
        "reference_channels": list(dict.fromkeys(channels[int(h.reference)] for h in healths)),
        "is_one_signal": all(health.copies for health in healths),
    }
