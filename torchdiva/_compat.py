"""The names that programs and pickles of earlier releases use, and where they are now.

An old module is made when it is imported, and finds each of its names through `MOVED`.
"""

import importlib
import pkgutil
import sys
from functools import partial
from importlib.machinery import ModuleSpec
from types import ModuleType, SimpleNamespace
from typing import Any

# Modules and classes, within `torchdiva`. None is a class that is gone, and that nothing reads.
MOVED: dict[str, str | None] = {
    "audio": "io.audio",
    "audio.atomic": "io.audio.atomic",
    "audio.base": "io.audio.base",
    "audio.writing": "io.audio.writing",
    "beamformer": "nn.beamformer",
    "beamformer.OutputStage": "functional.postprocessing.output.OutputFilter",
    "front_end": "nn.front_end",
    "functional.blocks": "kernels.blocks",
    "functional.bypass.Bypass": "functional.postprocessing.output.Passthrough",
    "functional.context": "functional.common.context",
    "functional.health": "functional.preprocessing.channels",
    "functional.hum.Hum": "functional.preprocessing.hum.Hum",
    "functional.kernels.Kernels": None,
    "functional.online_wpe": "functional.dereverberation.online_wpe",
    "functional.output": "functional.postprocessing.output",
    "functional.repair.Repair": "functional.preprocessing.repair.Repair",
    "functional.settings": "functional.common.settings",
    "functional.settings.Scouts": None,
    "functional.settings.Solver": "functional.common.settings.SolverSettings",
    "layer": "nn.layer",
    "long_form": "nn.long_form",
    "long_form.extraction": "nn.long_form.extraction",
    "online": "nn.online",
    "plotting": "io.plotting",
    "precision": "_utils.precision",
    "stft": "nn.stft",
    "streaming": "nn.streaming",
    "trained": "nn.trained",
    "trained.storage": "nn.trained.storage",
    "wpe": "nn.wpe",
}
# A class's name begins with a capital.
OLD_MODULES = {path if path.islower() else path.rpartition(".")[0] for path in MOVED}


class _OldModules:
    """A finder and loader for `sys.meta_path`."""

    def find_spec(self, name: str, *_: object) -> Any:
        package, _dot, path = name.partition(".")
        if package != "torchdiva" or path not in OLD_MODULES:
            return None
        loader: Any = self
        return ModuleSpec(name, loader, is_package=any(f"{path}." in old for old in OLD_MODULES))

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        path = module.__name__.removeprefix("torchdiva.")
        if path in MOVED:  # Importing `torchdiva.front_end` has always registered the operators.
            _resolve(MOVED[path])
        vars(module)["__getattr__"] = partial(_find, path)


def install() -> None:
    sys.meta_path.append(_OldModules())


def old_module(name: str) -> ModuleType:
    """For `torchdiva.front_end` and its like, which `import torchdiva` alone used to give."""
    if name not in OLD_MODULES:
        raise AttributeError(f"module 'torchdiva' has no attribute {name!r}")
    return importlib.import_module(f"torchdiva.{name}")


def _find(old: str, name: str) -> Any:
    if f"{old}.{name}" in MOVED:
        path = MOVED[f"{old}.{name}"]
        return SimpleNamespace if path is None else _opening_as(_resolve(path))
    if old in MOVED and (name == "__all__" or not name.startswith("__")):
        return getattr(_resolve(MOVED[old]), name)
    raise AttributeError(f"module 'torchdiva.{old}' has no attribute {name!r}")


def _resolve(path: str | None) -> Any:
    return pkgutil.resolve_name(f"torchdiva.{path}")


def _opening_as(kind: type) -> type:
    """A class whose instances turn into that kind while they are unpickled, with its fields."""

    class Moved:
        def __setstate__(self, state: dict[str, Any]) -> None:
            if "kernels" in state:
                state["blocks"] = state.pop("kernels").blocks
            if "bypass" in state:
                state["passthrough"] = state.pop("bypass")
            vars(self).update(state)
            self.__class__ = kind

    return Moved
