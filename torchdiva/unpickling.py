"""The private classes that pickles of earlier releases name, and where they are now."""

import sys
from types import ModuleType, SimpleNamespace
from typing import Any

from torchdiva import beamformer  # noqa: F401 (The table adds a name to it.)
from torchdiva.functional.output import OutputFilter, Passthrough
from torchdiva.functional.preprocessing.channels import Health
from torchdiva.functional.preprocessing.hum import Hum
from torchdiva.functional.preprocessing.repair import Repair
from torchdiva.functional.settings import SolverSettings
from torchdiva.kernels.blocks import Blocks

MOVED: dict[str, type] = {
    "beamformer.OutputStage": OutputFilter,
    "functional.blocks.Blocks": Blocks,
    "functional.bypass.Bypass": Passthrough,
    "functional.health.Health": Health,
    "functional.hum.Hum": Hum,
    "functional.kernels.Kernels": SimpleNamespace,
    "functional.repair.Repair": Repair,
    "functional.settings.Scouts": SimpleNamespace,
    "functional.settings.Solver": SolverSettings,
}


def _opening_as(kind: type) -> type:
    """A class whose instances turn into that kind while they are unpickled."""

    class Moved:
        def __setstate__(self, state: dict[str, Any]) -> None:
            if "kernels" in state:
                state["blocks"] = state.pop("kernels").blocks
            if "bypass" in state:
                state["passthrough"] = state.pop("bypass")
            vars(self).update(state)
            self.__class__ = kind

    return kind if kind is SimpleNamespace else Moved


for _path, _kind in MOVED.items():
    _module, _name = f"torchdiva.{_path}".rsplit(".", 1)
    setattr(sys.modules.setdefault(_module, ModuleType(_module)), _name, _opening_as(_kind))
