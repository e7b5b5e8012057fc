"""Which channels of a recording hold what the device plays."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from torchdiva._utils import checks


def check(loopback: Any) -> tuple[int, ...]:
    """The argument `loopback` as channel numbers from 0. None is no channel."""
    if loopback is None:
        return ()
    is_number = getattr(loopback, "ndim", 1) == 0
    if is_number or isinstance(loopback, str | bytes) or not isinstance(loopback, Iterable):
        raise TypeError(f"Expected loopback to list channels, such as [6], found {loopback!r}.")
    channels = tuple(checks.integer("each channel of loopback", c, 0) for c in loopback)
    if len(set(channels)) < len(channels):
        raise ValueError(f"Expected each channel once in loopback, found {list(channels)}.")
    return channels


def microphones(loopback: tuple[int, ...], channels: int) -> list[int]:
    """The others of so many channels."""
    if any(channel >= channels for channel in loopback):
        raise ValueError(
            f"Expected loopback among the {channels} channels, which count from 0, found "
            f"{list(loopback)}."
        )
    if len(loopback) == channels:
        raise ValueError(
            f"Expected a microphone besides loopback={list(loopback)}, found no other channel."
        )
    return [channel for channel in range(channels) if channel not in loopback]


def split(signal: Tensor, loopback: tuple[int, ...], axis: int = -2) -> tuple[Tensor, Tensor]:
    """The microphones in their order, and what is played, from the channels along an axis.

    The layer sees only the microphones, so its `ref_channel`, an `init` and a pilot count those.
    That is the recording's own count if the loopback comes last, as it usually does.
    """
    heard = microphones(loopback, signal.shape[axis])
    return _select(signal, heard, axis), _select(signal, loopback, axis)


def microphones_of_clip(clip: Tensor, loopback: tuple[int, ...], channels: int) -> Tensor:
    """Of an enrolment clip, which has all the recording's `channels`, or only its microphones.

    A clip of any other shape is left for its own check to refuse.
    """
    has_all = isinstance(clip, Tensor) and clip.shape[-2:-1] == (channels,)
    return split(clip, loopback)[0] if has_all and loopback else clip


def _select(signal: Tensor, channels: Iterable[int], axis: int) -> Tensor:
    # An index would have to be copied to the device, which a CUDA graph cannot record.
    parts = [signal.narrow(axis, channel, 1) for channel in channels]
    return torch.cat(parts, axis) if parts else signal.narrow(axis, 0, 0)
