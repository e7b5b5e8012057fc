"""A stream's postfilter on disk, alone or inside a Lightning checkpoint."""

import os
from pathlib import Path
from typing import Any

import torch

from torchdiva.nn.live.postfilter import Postfilter
from torchdiva.nn.trained import storage

FORMAT_VERSION = 1
KEY = "torchdiva_postfilter"
PRETRAINED = Path(__file__).with_name("pretrained_stream.pt")

_SETTINGS = "bands", "width", "memory", "gain_floor"


def describe(postfilter: Postfilter) -> dict[str, Any]:
    """Plain values and tensors, which `weights_only` can load."""
    return {
        "format_version": FORMAT_VERSION,
        "settings": {name: getattr(postfilter, name) for name in _SETTINGS},
        "weights": {name: value.cpu() for name, value in postfilter.state_dict().items()},
    }


def is_in(content: Any) -> bool:
    """Whether the content of a file has one."""
    return isinstance(content, dict) and KEY in content


def load(path: str | os.PathLike[str]) -> Postfilter:
    """From a file, or "pretrained". It is in evaluation mode."""
    content = storage.read(PRETRAINED if path == "pretrained" else Path(path))
    if not is_in(content):
        raise ValueError(f"Expected a stream's postfilter in {path}, found none.")
    stored = content[KEY]
    storage.check_version(stored, FORMAT_VERSION, path)
    with torch.random.fork_rng(devices=[]):  # Loading should leave the random state alone.
        postfilter = Postfilter(**stored["settings"])
    postfilter.load_state_dict(stored["weights"])
    return postfilter.eval()
