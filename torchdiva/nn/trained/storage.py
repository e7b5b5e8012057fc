"""Trained layers on disk, alone or inside a Lightning checkpoint."""

import os
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import torch

from torchdiva.nn.layer import FastDIVA
from torchdiva.nn.pilot import Pilot
from torchdiva.source_models import Neural

# Version 2 adds `dereverberate`, `layer_rate` and the model's `stride`, 3 its `scouts`, 4 its
# `compares_candidates`, `keep` and a `ref_channel` of "auto", and 5 a pilot and `full_band`. A file
# gets the lowest that it needs.
FORMAT_VERSION = 5
# The entry of a file, or of a Lightning checkpoint, that describes the front end.
KEY = "torchdiva"
PRETRAINED = Path(__file__).with_name("pretrained.pt")
PRETRAINED_DRY = Path(__file__).with_name("pretrained_dry.pt")

_LAYER_SETTINGS = (
    "num_sources", "num_blocks", "num_iterations", "scheme", "ref_channel", "hessian", "refine",
    "scaling",
)  # fmt: skip
# With the version that added each.
_MODEL_SETTINGS = {
    "bands": 1, "width": 1, "depth": 1, "stride": 2, "scouts": 3, "compares_candidates": 4,
}  # fmt: skip


class Stored(NamedTuple):
    """The arguments of a `FrontEnd`."""

    sample_rate: int
    layer: FastDIVA
    dereverberate: bool
    layer_rate: int | None
    keep: str = "one"
    pilot: Any = None
    full_band: bool = False

    @staticmethod
    def of(front_end: Any) -> "Stored":
        if loopback := list(front_end.loopback):
            message = f"The file does not store loopback={loopback}. Pass it to `load`."
            warnings.warn(message, stacklevel=3)
        return Stored(*(getattr(front_end, name) for name in Stored._fields))

    def options(self) -> dict[str, Any]:
        """The keywords that differ from their defaults, since a subclass need not know of them."""
        layer_rate = None if self.layer_rate == self.sample_rate else self.layer_rate
        given: dict[str, Any] = {"dereverberate": self.dereverberate, "layer_rate": layer_rate}
        given["keep"] = None if self.keep == "one" else self.keep
        given["full_band"] = self.full_band
        given = {name: value for name, value in given.items() if value}
        return given if self.pilot is None else given | {"pilot": self.pilot}


def is_storable(layer: object, pilot: object = None) -> bool:
    """Whether settings and weights describe them in full, as they cannot for a user's classes."""
    if type(layer) is not FastDIVA or not (pilot is None or type(pilot) is Pilot):
        return False
    return type(layer.source_model) is Neural and not layer._is_published


def describe(stored: Stored) -> dict[str, Any]:
    """Plain values and tensors, which `weights_only` can load."""
    layer, model = stored.layer, stored.layer.source_model
    version = 3 if model.scouts else 2 if stored.options() or model.stride != 1 else 1
    if stored.keep != "one" or layer.ref_channel == "auto" or model.compares_candidates:
        version = 4
    newest: dict[str, Any] = {"full_band": True} if stored.full_band else {}
    newest |= {} if stored.pilot is None else {"pilot": stored.pilot.weights.detach().cpu()}
    version = 5 if newest else version
    return newest | {
        "format_version": version,
        "sample_rate": stored.sample_rate,
        "dereverberate": stored.dereverberate,
        "layer_rate": stored.layer_rate,
        "keep": stored.keep,
        "layer": {name: getattr(layer, name) for name in _LAYER_SETTINGS},
        "model": {
            name: getattr(model, name)
            for name, since in _MODEL_SETTINGS.items()
            if since <= version
        },
        "weights": {name: value.cpu() for name, value in model.state_dict().items()},
    }


def load(path: str | os.PathLike[str], options: dict[str, Any]) -> Stored:
    """With `options` in place of the layer's stored settings."""
    return from_checkpoint(read(Path(path)), path, options)


def from_checkpoint(content: Any, origin: object, options: dict[str, Any]) -> Stored:
    """As `load`, from the `content` of the file `origin`."""
    stored = _entry(content, origin)
    # Building a network draws its first weights, and loading should leave the random state alone.
    with torch.random.fork_rng(devices=[]):
        model = Neural(**stored["model"])
    model.load_state_dict(stored["weights"])
    settings = stored["layer"]
    if options.get("num_sources", settings["num_sources"]) != settings["num_sources"]:
        settings = settings | {"num_iterations": None}  # The default depends on the sources.
    layer = FastDIVA(source_model=model, **settings | options)
    dereverberate, layer_rate = stored.get("dereverberate", False), stored.get("layer_rate")
    pilot = _pilot_with(stored["pilot"]) if "pilot" in stored else None
    keep, full_band = stored.get("keep", "one"), stored.get("full_band", False)
    return Stored(stored["sample_rate"], layer, dereverberate, layer_rate, keep, pilot, full_band)


def _pilot_with(weights: torch.Tensor) -> Pilot:
    pilot = Pilot(len(weights), num_knots=weights.shape[-1])
    pilot.load_state_dict({"weights": weights})
    return pilot


def locate(model: str, *, dereverberate: bool = False) -> Path:
    """The file of "pretrained" for this kind of front end, or the path given."""
    if model != "pretrained":
        return Path(model)
    return PRETRAINED_DRY if dereverberate else PRETRAINED


def read(path: Path) -> Any:
    """The content of a file, if it holds only tensors and plain values."""
    with path.open("rb") as stream:
        try:
            return torch.load(stream, map_location="cpu", weights_only=True)
        except Exception as error:  # What unpickling raises depends on the damage.
            raise ValueError(
                f"Expected a checkpoint of tensors and plain values in {path}, found a file that "
                f"is damaged or holds something else."
            ) from error


def _entry(content: Any, path: object) -> dict[str, Any]:
    stored = content.get(KEY) if isinstance(content, dict) else None
    if not isinstance(stored, dict) or "format_version" not in stored:
        raise ValueError(f"Expected a front end with a Neural source model in {path}, found none.")
    check_version(stored, FORMAT_VERSION, path)
    return stored


def check_version(stored: dict[str, Any], newest: int, path: object) -> None:
    if stored["format_version"] not in range(1, newest + 1):
        raise ValueError(
            f"Expected format version {newest} or older in {path}, found "
            f"{stored['format_version']}. Upgrade torchdiva to read it."
        )
