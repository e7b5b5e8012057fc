"""Taking the tensors out of nested tuples and dataclasses, and putting others in their places."""

from collections.abc import Callable, Iterable
from dataclasses import fields, is_dataclass, replace
from typing import Any

from torch import Tensor


def map_tensors(change: Callable[[Tensor], Any], value: Any) -> Any:
    if isinstance(value, Tensor):
        return change(value)
    if type(value) is tuple:
        return tuple(map_tensors(change, part) for part in value)
    if is_dataclass(value) and not isinstance(value, type):
        return replace(value, **{k: map_tensors(change, v) for k, v in _parts(value).items()})
    return value


def tensors_of(value: Any) -> list[Tensor]:
    found: list[Tensor] = []
    map_tensors(found.append, value)
    return found


def with_tensors(value: Any, tensors: Iterable[Tensor]) -> Any:
    remaining = iter(tensors)
    return map_tensors(lambda _: next(remaining), value)


def outline(value: Any) -> Any:
    """All but what the tensors hold, as a key."""
    if isinstance(value, Tensor):
        return value.shape, value.dtype, value.device, value.requires_grad
    if is_dataclass(value):
        return type(value), outline(tuple(_parts(value).values()))
    return tuple(map(outline, value)) if type(value) is tuple else value


def _parts(value: Any) -> dict[str, Any]:
    return {field.name: getattr(value, field.name) for field in fields(value)}
