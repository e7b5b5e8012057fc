"""Spectrogram pictures, for `torchdiva extract --plot` and the demo. Not public."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchdiva.io.audio.atomic import atomic_path
from torchdiva.io.fonts import legible
from torchdiva.io.seal import BLANK, seal

_FRAME_SECONDS = 0.032
_MAX_COLUMNS = 1200
_RANGE_DB = 65.0
_TOP_QUANTILE = 0.999
_INCHES, _DPI = 11, 120


class Spectrogram:
    """Power over time and frequency, in the same memory for a signal of any length."""

    def __init__(self, sample_rate: int, num_samples: int) -> None:
        self.sample_rate = sample_rate
        self.duration = num_samples / sample_rate
        self._num_samples = num_samples
        self._frame = 2 ** max(round(math.log2(_FRAME_SECONDS * sample_rate)), 2)
        self._hop = self._frame // 4
        columns = min(max(num_samples // self._hop, 1), _MAX_COLUMNS)
        self._power = torch.zeros(self._frame // 2 + 1, columns, dtype=torch.float64)
        self._counts = torch.zeros(columns, dtype=torch.float64)
        self._position = 0

    def add(self, samples: Tensor) -> None:
        """Take the next stretch of the signal, of shape (time,)."""
        window = torch.hann_window(self._frame, dtype=torch.float64)
        spec = torch.stft(
            samples.double(),
            self._frame,
            self._hop,
            window=window / window.sum(),
            pad_mode="constant",
            return_complex=True,
        )
        centres = self._position + self._hop * torch.arange(spec.shape[1])
        columns = (centres * len(self._counts) // self._num_samples).clamp(
            max=len(self._counts) - 1
        )
        self._power.index_add_(1, columns, spec.abs().square())
        self._counts += torch.bincount(columns, minlength=len(self._counts))
        self._position += len(samples)

    def decibels(self) -> Tensor:
        """The mean power relative to full scale, as (freq, column)."""
        return 10 * (self._power / self._counts.clamp(min=1)).clamp(min=1e-30).log10()


def save_spectrograms(
    path: Path,
    panels: Mapping[str, Spectrogram],
    *,
    title: str,
    turns: Mapping[str, list[tuple[float, float]]] | None = None,
) -> None:
    """Draw `panels` one above the other, on one colour scale, as a PNG file.

    Above them go each talker's `turns`, given as start and duration in seconds.
    """
    from matplotlib.figure import Figure

    levels = [panel.decibels() for panel in panels.values()]
    # The maximum would let one thump darken the whole picture.
    top = max(float(level.quantile(_TOP_QUANTILE)) for level in levels)
    heights = [min(0.4 + 0.25 * len(turns), 6)] if turns else []
    heights += [2.1] * len(panels)
    figure = Figure(figsize=(_INCHES, 0.7 + sum(heights)), layout="constrained")
    rows = figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    if turns:
        _draw_turns(rows[0], turns)
        rows = rows[1:]
    for axes, (heading, panel), level in zip(rows, panels.items(), levels, strict=True):
        image = axes.imshow(
            level.numpy(),
            origin="lower",
            aspect="auto",
            extent=(0, panel.duration, 0, panel.sample_rate / 2000),
            cmap="magma",
            vmin=top - _RANGE_DB,
            vmax=top,
        )
        _make_legible(axes.set_title(heading, loc="left", fontsize="medium"))
        axes.set_ylabel("Frequency (kHz)")
    rows[-1].set_xlabel("Time (s)")
    figure.colorbar(image, ax=list(rows), label="Level (dBFS)", aspect=15 * len(panels), pad=0.01)
    _make_legible(figure.suptitle(title))
    with atomic_path(path) as partial:
        figure.savefig(partial, format="png", dpi=_DPI, metadata={"Software": BLANK})
        seal(partial)


def is_older_picture(path: Path) -> bool:
    """Earlier releases wrote no seal, so their pictures are told by their maker and their width."""
    with path.open("rb") as stream:
        header = stream.read(128)
    is_as_wide = header[12:20] == b"IHDR" + (_INCHES * _DPI).to_bytes(4)
    return is_as_wide and b"tEXtSoftware\0Matplotlib" in header


def _draw_turns(axes: Any, turns: Mapping[str, list[tuple[float, float]]]) -> None:
    for lane, spans in enumerate(turns.values()):
        axes.broken_barh(spans, (lane - 0.4, 0.8), color=f"C{lane % 10}", linewidth=0)
    names, families = zip(*map(legible, turns), strict=True)
    axes.set_yticks(range(len(turns)), names, parse_math=False)
    for label, family in zip(axes.get_yticklabels(), families, strict=True):
        label.set_fontfamily(family)
    axes.invert_yaxis()
    axes.set_title("Who speaks when", loc="left", fontsize="medium")


def _make_legible(label: Any) -> None:
    text, families = legible(label.get_text())
    label.set(text=text, fontfamily=families, parse_math=False)
