"""What a Lightning checkpoint needs so that `FrontEnd.load` can open it."""

from typing import Any

from torch import nn

from torchdiva.front_end import FrontEnd
from torchdiva.trained import storage


def store_front_end(front_end: nn.Module | None, checkpoint: dict[str, Any]) -> None:
    """Call it in `on_save_checkpoint`. It adds nothing unless the source model is `Neural`."""
    if isinstance(front_end, FrontEnd) and storage.is_storable(front_end.layer):
        stored = storage.Stored(front_end.sample_rate, front_end.layer, front_end.dereverberate)
        checkpoint[storage.KEY] = storage.describe(stored)
