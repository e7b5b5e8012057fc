"""A front end from the plain values that a command, a manifest or a configuration can hold."""

from typing import Any

from torchdiva.nn.front_end import FrontEnd
from torchdiva.nn.layer import blind_layer
from torchdiva.nn.trained import storage


def build_front_end(
    model: str | None,
    sample_rate: int | None,
    dereverberate: bool,
    options: dict[str, Any],
    *,
    keep: str | None = None,
) -> FrontEnd:
    """Blind, or with a model, which may imply `dereverberate` and `keep`. No rate is its own."""
    if model is None:
        layer = blind_layer(options, dereverberate=dereverberate)
        return FrontEnd(
            sample_rate or 16000, layer, dereverberate=dereverberate, keep=keep or "one"
        )
    path = storage.locate(model, dereverberate=dereverberate)
    return FrontEnd.load(
        path, sample_rate=sample_rate, dereverberate=dereverberate or None, keep=keep, **options
    )
