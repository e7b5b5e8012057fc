"""Following the same talkers through the windows of a long recording."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdiva._utils import checks, options
from torchdiva.functional.preprocessing.channels import Health
from torchdiva.nn.front_end import Extraction, FrontEnd
from torchdiva.nn.long_form.carrying import FilterCarrier
from torchdiva.nn.long_form.windows import join, overlap_of, plan_windows, regroup
from torchdiva.nn.stages import Aim, Start

_NOTHING = torch.empty(0)


class Piece(NamedTuple):
    """A (channel, time) mixture, its (source, ..., time) voices, and how its channels were."""

    mixture: Tensor
    voices: Tensor
    health: Health


def extract_long(
    front_end: FrontEnd,
    waveform: Tensor | np.ndarray | Iterable[Tensor | np.ndarray],
    *,
    window: float = options.DEFAULTS["window"],
    aim: Aim | None = None,
    enrollment: Tensor | np.ndarray | None = None,
) -> Iterator[Tensor]:
    """Extract a recording of any length in overlapping windows, without gradients.

    Each window starts from the filters of the last one in which the talker was heard.

    Args:
        front_end: What extracts each window.
        waveform: (channel, time), which may be a `numpy.memmap`, or such chunks of any lengths.
        window: The most seconds that are extracted at once, which sets the memory.
        aim: As for `FrontEnd.extract`. It steers each window in place of the earlier filters.
        enrollment: (channel, time), as for `FrontEnd`.

    Returns:
        Consecutive (source, time) pieces, which together are as long as the input.

    Examples:
        >>> chunks = (torch.randn(4, 8000) for _ in range(5))
        >>> torch.cat([*extract_long(FrontEnd(16000), chunks, window=1)], -1).shape
        torch.Size([1, 40000])
    """
    options.check_limit("window", window)
    longest = round(window * front_end.sample_rate)
    overlap = overlap_of(longest, front_end.sample_rate)
    if isinstance(waveform, Tensor | np.ndarray):
        planned = plan_windows(waveform.shape[-1], longest, overlap)
        windows: Iterable[Tensor] = (_as_tensor(waveform[..., w.start : w.stop]) for w in planned)
    else:
        windows = regroup(map(_as_tensor, waveform), longest, overlap)
    clip = None if enrollment is None else _as_tensor(enrollment)
    return (piece.voices for piece in follow(front_end, windows, overlap, aim, clip))


@torch.no_grad()
def follow(
    front_end: FrontEnd,
    windows: Iterable[Tensor],
    overlap: int,
    aim: Aim | None,
    enrollment: Tensor | None = None,
) -> Iterator[Piece]:
    """Consecutive pieces, from windows that each share `overlap` samples with the next."""
    carrier, last, tail = FilterCarrier(), None, None
    # Only if there is one, since a subclass need not know of it.
    options: dict[str, Any] = {} if enrollment is None else {"enrollment": enrollment}
    for mixture in windows:
        last = front_end.extract(mixture, aim=aim or Start(carrier.filters), after=last, **options)
        carrier.update(last.beamformer, last.spec, last.extracted)
        voices = last.voices if tail is None else join(tail.voices, last.voices)
        health = last.beamformer.health
        tail = Piece(mixture[:, -overlap:], voices[..., -overlap:], health)
        last = without_signals(last)
        if mixture.shape[-1] > overlap:
            yield Piece(mixture[:, :-overlap], voices[..., :-overlap], health)
    if tail is not None:
        yield tail


def without_signals(extraction: Extraction) -> Extraction:
    """What the next window needs as its `after`. The rest would double the memory."""
    return replace(extraction, voices=_NOTHING, spec=_NOTHING, extracted=_NOTHING)


def _as_tensor(chunk: Tensor | np.ndarray) -> Tensor:
    chunk = chunk if isinstance(chunk, Tensor) else torch.from_numpy(np.array(chunk))
    checks.signal("waveform", chunk, ("channel", "time"))
    if chunk.ndim != 2:
        raise ValueError(f"Expected one waveform of (channel, time), found {tuple(chunk.shape)}.")
    return chunk
