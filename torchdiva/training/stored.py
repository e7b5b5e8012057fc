"""What a Lightning checkpoint needs so that `FrontEnd.load` and `load_from_checkpoint` open it."""

import inspect
import io
import warnings
from collections.abc import Callable
from typing import Any, Self

import fsspec
import torch
from lightning.pytorch.utilities.model_helpers import _restricted_classmethod
from torch import nn

from torchdiva.nn.front_end import FrontEnd
from torchdiva.nn.trained import storage
from torchdiva.training.monitoring import MonitoredModule

# Not Lightning's `hyper_parameters`, with which its command line would overrule the user's flags.
_OPTIONS = "torchdiva_options"


def store_front_end(front_end: nn.Module | None, checkpoint: dict[str, Any]) -> None:
    """Call it in `on_save_checkpoint`. It warns of weights that `FrontEnd.load` cannot open."""
    if isinstance(front_end, FrontEnd) and storage.is_storable(front_end.layer, front_end.pilot):
        checkpoint[storage.KEY] = storage.describe(storage.Stored.of(front_end))
    elif front_end is not None and any(True for _ in front_end.parameters()):
        warnings.warn(
            "`FrontEnd.load` and `--model` will not open this checkpoint, as they can only rebuild "
            "a FrontEnd of torchdiva's own classes with a Neural source model. The weights are in "
            "its `state_dict`: build the front end as for training, and pass it to "
            "`load_from_checkpoint`.",
            stacklevel=2,
        )


def drop_frozen_weights(
    module: nn.Module, state: dict[str, Any], prefix: str, *_: Any, part: str = ""
) -> None:
    """A hook for `state_dict`, for a pretrained `part` that can be fetched again."""
    weights = module.get_submodule(part).named_parameters(part, remove_duplicate=False)
    for name in [name for name, weight in weights if not weight.requires_grad]:
        state.pop(prefix + name, None)


def keep_absent_weights(
    module: nn.Module, state: dict[str, Any], prefix: str, *_: Any, part: str = ""
) -> None:
    """The hook for `load_state_dict` that goes with it. What trains must be all there, or none."""
    own, prefix = module.get_submodule(part), prefix + (part and f"{part}.")
    weights = {prefix + name: w for name, w in own.named_parameters(remove_duplicate=False)}
    trained = {key for key, weight in weights.items() if weight.requires_grad}
    expected = trained if trained & state.keys() else set()
    for key, value in (own.state_dict(prefix=prefix) | weights).items():
        if key not in expected:
            state.setdefault(key, value)


class FrontEndModule(MonitoredModule):
    """A module whose checkpoints describe its `front_end` and its options."""

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        store_front_end(self.front_end, checkpoint)
        checkpoint[_OPTIONS] = self._options() | (
            {"front_end": None} if self.front_end is None else {}
        )

    @_restricted_classmethod
    def load_from_checkpoint(
        cls,
        checkpoint_path: Any,
        map_location: Any = None,
        hparams_file: Any = None,
        strict: bool | None = None,
        weights_only: bool | None = None,
        **kwargs: Any,
    ) -> Self:
        """As Lightning's. A front end without a `Neural` source model must be given by keyword."""
        checkpoint = _peek(checkpoint_path, weights_only)
        # A subclass may take other arguments, or save its own.
        wanted = inspect.signature(cls.__init__).parameters.keys() - kwargs.keys()
        wanted -= checkpoint.get(cls.CHECKPOINT_HYPER_PARAMS_KEY, {}).keys()
        found = {k: v for k, v in checkpoint.get(_OPTIONS, {}).items() if k in wanted}
        for name, build in cls._parts(checkpoint, checkpoint_path).items():
            if name in wanted - found.keys():
                found[name] = build()
        return super().load_from_checkpoint(
            checkpoint_path, map_location, hparams_file, strict, weights_only, **found, **kwargs
        )

    def _options(self) -> dict[str, Any]:
        """The arguments of `__init__` that are plain values."""
        return {}

    @classmethod
    def _parts(cls, checkpoint: Any, origin: object) -> dict[str, Callable[[], Any]]:
        """What builds each argument that is a module."""
        return {"front_end": lambda: _stored_front_end(checkpoint, origin)}


def _stored_front_end(checkpoint: dict[str, Any], origin: object) -> FrontEnd:
    if storage.KEY not in checkpoint:
        raise ValueError(
            f"Expected a front end with a Neural source model in {origin}, found none. Pass the "
            f"one that it was trained with as `front_end`."
        )
    stored = storage.from_checkpoint(checkpoint, origin, {})
    return FrontEnd(stored.sample_rate, stored.layer, **stored.options())


def _peek(source: Any, weights_only: bool | None) -> dict[str, Any]:
    """From a path, a URL or a stream, which is left where it was."""
    if hasattr(source, "read"):
        position, content = source.tell(), source.read()
        source.seek(position)
    else:
        with fsspec.open(str(source)) as stream:
            content = stream.read()
    return torch.load(io.BytesIO(content), map_location="cpu", weights_only=weights_only)
