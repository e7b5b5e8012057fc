"""Checks of the arguments that users pass. None of them waits for a device."""

import operator
from collections.abc import Collection, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchdiva._utils import modes
from torchdiva._utils.late_checks import check_later
from torchdiva._utils.torch_internals import assert_in_graph

MAX_CHANNELS = 64


def integer(name: str, value: Any, minimum: int) -> int:
    """The value as an `int`, which NumPy's integers are not."""
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"Expected {name} to be an integer, found {value!r}.")
    if value < minimum:
        raise ValueError(f"Expected {name} to be at least {minimum}, found {value}.")
    return operator.index(value)


def channel(name: str, value: Any) -> int | str:
    """A channel's number, or "auto"."""
    if isinstance(value, str) and value != "auto":
        raise TypeError(f"Expected {name} to be an integer or 'auto', found {value!r}.")
    return value if isinstance(value, str) else integer(name, value, 0)


def choice(name: str, value: str, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        expected = ", ".join(map(repr, choices))
        raise ValueError(f"Expected {name} to be one of {expected}, found {value!r}.")
    return value


def signal(name: str, value: Any, axes: Sequence[str]) -> None:
    """A floating-point or complex tensor that ends in `axes`, of which the first is the channel."""
    tensor(name, value)
    if not (value.is_floating_point() or value.is_complex()):
        raise TypeError(f"Expected {name} to be floating point, found {value.dtype}.")
    layout = f"(..., {', '.join(axes)})"
    if value.ndim < len(axes):
        raise ValueError(f"Expected {name} of shape {layout}, found {tuple(value.shape)}.")
    channels = value.shape[-len(axes)]
    if not 1 <= channels <= MAX_CHANNELS:
        raise ValueError(
            f"Expected {name} of shape {layout} with 1 to {MAX_CHANNELS} channels, found "
            f"{channels} in {tuple(value.shape)}. If the channels come last, move their axis."
        )


def spectrogram(spec: Any) -> None:
    signal("spec", spec, ("channel", "freq", "frame"))
    if 0 in spec.shape[-2:]:
        raise ValueError(f"Expected at least one bin and frame, found {tuple(spec.shape)}.")


def companion(name: str, value: Any, spec: Tensor, layout: str, *shapes: Sequence[int]) -> None:
    """A tensor on the device of `spec`, with its batch axes and then one of `shapes`."""
    tensor(name, value)
    expected = [(*spec.shape[:-3], *shape) for shape in shapes]
    if not any(tuple(value.shape) == shape for shape in expected):
        raise ValueError(
            f"Expected {name} of shape {layout} = {' or '.join(map(str, expected))}, "
            f"found {tuple(value.shape)}."
        )
    if value.device != spec.device:
        raise ValueError(f"Expected {name} on {spec.device} like spec, found {value.device}.")


def activity(
    value: Any, batch: Sequence[int], sources: int, length: int, axis: str, device: torch.device
) -> None:
    """Who may be speaking when: a row for each of the `sources`, and any for other talkers."""
    tensor("activity", value)
    if value.dtype != torch.bool:
        raise TypeError(f"Expected activity to be boolean, found {value.dtype}.")
    if value.ndim < 2 or (*value.shape[:-2], value.shape[-1]) != (*batch, length):
        expected = ", ".join(map(str, (*batch, "talker", length)))
        raise ValueError(
            f"Expected activity of shape (..., talker, {axis}) = ({expected}), found "
            f"{tuple(value.shape)}."
        )
    if value.shape[-2] < sources:
        raise ValueError(
            f"Expected activity with a talker for each of the {sources} sources, found "
            f"{value.shape[-2]}. Add rows that are all false."
        )
    if value.device != device:
        raise ValueError(f"Expected activity on {device} like the signal, found {value.device}.")


def continues(name: str, value: Tensor, earlier: Tensor) -> None:
    """The next stretch of a stream, which differs from the earlier ones in length alone."""
    found, expected = ((tuple(x.shape[:-1]), x.dtype, x.device) for x in (value, earlier))
    if found != expected:
        raise ValueError(
            f"Expected {name} with the leading axes, type and device of the stream so far, "
            f"{expected}, found {found}."
        )


def lengths(
    value: Any, batch: Sequence[int], limit: int, unit: str, device: torch.device
) -> Tensor:
    """The length of each item as 64-bit integers on `device`. None means `limit` for all."""
    if value is None:
        return torch.full(batch, limit, dtype=torch.int64, device=device)
    if not isinstance(value, Tensor):
        value = torch.as_tensor(value, device="cpu")
    if value.is_floating_point() or value.is_complex() or value.dtype == torch.bool:
        raise ValueError(
            f"Expected lengths as integer numbers of {unit}, found {value.dtype}. For fractions "
            f"of the longest item, pass (lengths * {limit}).round().long()."
        )
    if value.shape != tuple(batch):
        raise ValueError(
            f"Expected lengths of shape {tuple(batch)}, one for each item, "
            f"found {tuple(value.shape)}."
        )
    value = value.long()
    if modes.is_readable(value):
        _check_range(value, limit, unit)
    elif value.is_cuda and modes.is_eager(value) and not modes.is_capturing(value):
        check_later(value, partial(_check_range, limit=limit, unit=unit))
    elif value.is_cpu and torch.compiler.is_compiling():
        # On a GPU a failed assertion would leave the device unusable for the whole process.
        in_range = ((value >= 0) & (value <= limit)).all()
        assert_in_graph(in_range, f"Expected lengths from 0 to the number of {unit}.")
    # The clamp keeps the kernels in bounds where nothing was checked, or not yet.
    return value.to(device, non_blocking=device.type != "cpu").clamp(0, limit)


def frames(value: Any, spec: Tensor) -> Tensor:
    """`lengths` for a spectrogram."""
    return lengths(value, spec.shape[:-3], spec.shape[-1], "frames", spec.device)


def _check_range(lengths: Tensor, limit: int, unit: str) -> None:
    for length in lengths.flatten().tolist():
        if not 0 <= length <= limit:
            raise ValueError(f"Expected lengths from 0 to {limit} {unit}, found {length}.")


def tensor(name: str, value: Any) -> None:
    if not isinstance(value, Tensor):
        raise TypeError(f"Expected {name} to be a torch.Tensor, found {type(value).__name__}.")
