"""The parts of a trained stream, from a file that holds one of them or both."""

import os
from pathlib import Path
from typing import Any

from torchdiva.nn.front_end import FrontEnd
from torchdiva.nn.live.postfilter import Postfilter
from torchdiva.nn.trained import postfilters, storage

# The rate that the postfilter's bands were trained at.
RATE = 16000


def load_parts(path: str | os.PathLike[str], **options: Any) -> tuple[FrontEnd, Postfilter]:
    """What the file lacks is the pretrained part. The `options` are those of `FrontEnd.load`."""
    content = storage.read(Path(path))
    has_postfilter = postfilters.is_in(content)
    has_layer = not has_postfilter or storage.KEY in content
    front_end = FrontEnd.load(path if has_layer else storage.PRETRAINED_DRY, **options)
    _check(front_end, path)
    return front_end, postfilters.load(path if has_postfilter else "pretrained")


def _check(front_end: FrontEnd, path: object) -> None:
    layer, rate = front_end.layer, front_end.layer_rate or front_end.sample_rate
    faults = {
        "one that does not dereverberate": not front_end.dereverberate,
        f"one for {rate} Hz": rate != RATE,
        f"one with num_sources={layer.num_sources}": layer.num_sources > 1,
        f"one with scaling={layer.scaling!r}": layer.scaling != "reference",
    }
    if found := next((fault for fault, applies in faults.items() if applies), None):
        raise ValueError(
            f"Expected a model for a stream in {path}, which dereverberates one talker at {RATE} "
            f"Hz, found {found}."
        )
