"""The picture at the top of the README: two spectrograms side by side, in a small file."""

from pathlib import Path

from torch import Tensor

from torchdiva.demo.room import SAMPLE_RATE
from torchdiva.io.audio.atomic import atomic_path
from torchdiva.io.plotting import Spectrogram
from torchdiva.io.seal import BLANK, seal

_SECONDS = 5.8  # The first two sentences.
_RANGE_DB = 50.0
_TITLES = ("Before: one microphone, with a walking talker in noise", "After: torchdiva's output")


def save_before_and_after(path: Path, before: Tensor, after: Tensor) -> None:
    """Draw the start of two (time,) signals on one colour scale, as a JPEG file."""
    from matplotlib.figure import Figure

    levels = [_decibels(signal[: round(_SECONDS * SAMPLE_RATE)]) for signal in (before, after)]
    top = float(levels[0].quantile(0.999))
    figure = Figure(figsize=(9, 1.7), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for axes, title, level in zip(panels, _TITLES, levels, strict=True):
        axes.imshow(
            level.numpy(),
            origin="lower",
            aspect="auto",
            extent=(0, _SECONDS, 0, SAMPLE_RATE / 2000),
            cmap="magma",
            vmin=top - _RANGE_DB,
            vmax=top,
        )
        axes.set_title(title, loc="left", fontsize="medium")
        axes.xaxis.set_major_formatter("{x:g} s")
        axes.yaxis.set_major_formatter("{x:g} kHz")
    with atomic_path(path) as partial:
        figure.savefig(
            partial, format="jpeg", dpi=110, pil_kwargs={"quality": 85, "comment": BLANK}
        )
        seal(partial)


def _decibels(signal: Tensor) -> Tensor:
    spectrogram = Spectrogram(SAMPLE_RATE, len(signal))
    spectrogram.add(signal)
    return spectrogram.decibels()
