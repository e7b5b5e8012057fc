"""The changes that a sweep tries, one at a time."""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any
from unittest.mock import patch

from torchdiva.functional.common.parameters import Seconds

# A number is divided and multiplied by this.
FACTOR = 1.5

# The instances of a stage's `parameters` module, by their names.
Topics = Mapping[str, object]
# For each rule, the parameter and the value that switch it off.
Rules = Mapping[str, Any]


@dataclass(frozen=True)
class Change:
    """`name` is as in "TURNS.min_peak", and `way` is "down", "up" or "off"."""

    topic: object
    name: str
    way: str
    value: Any

    def applied(self) -> AbstractContextManager[object]:
        return patch.dict(vars(self.topic), {self.name.partition(".")[2]: self.value})


def changes_to(topics: Topics, rules: Rules) -> Iterator[Change]:
    for title, topic in topics.items():
        for field, value in vars(topic).items():
            name = f"{title}.{field}"
            yield Change(topic, name, "down", scaled(value, 1 / FACTOR))
            yield Change(topic, name, "up", scaled(value, FACTOR))
            if name in rules:
                yield Change(topic, name, "off", rules[name])


def scaled(value: Any, factor: float) -> Any:
    """A count stays whole. Both ends of a range move."""
    if isinstance(value, Seconds):
        return Seconds(value.usual * factor, value.dry * factor)
    if isinstance(value, tuple):
        return tuple(scaled(end, factor) for end in value)
    return round(value * factor) if isinstance(value, int) else value * factor
