"""Which calls of a module have a graph."""

import threading
import warnings
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from torchdiva._utils import modes, torch_internals
from torchdiva.nn.graphs import recording
from torchdiva.nn.graphs.nesting import outline, tensors_of
from torchdiva.nn.graphs.replaying import Graph, GraphPool, Method

MAX_GRAPHS = 16
# The graphs give way once most have been idle for so many calls. With more sizes than graphs,
# recording at every miss would be slower than having none.
IDLE_CALLS = 64
# So many outlines are remembered as having been seen.
MAX_SEEN = 1024


@dataclass
class Kept:
    """A module's graphs, with the last call that used each. They share memory, and go together."""

    settings: Hashable
    graphs: dict[Hashable, tuple[Graph, int]] = field(default_factory=dict)
    seen: set[Hashable] = field(default_factory=set)
    memory: GraphPool | None = None
    calls: int = 0

    def make_room(self) -> bool:
        """Whether there is room for another."""
        idle = sum(self.calls - used > IDLE_CALLS for _, used in self.graphs.values())
        if len(self.graphs) >= MAX_GRAPHS and 2 * idle >= MAX_GRAPHS:
            self.graphs, self.memory = {}, None
        return len(self.graphs) < MAX_GRAPHS


# Beside the modules and not in them, so that they can be copied and pickled as ever.
_kept = WeakKeyDictionary[nn.Module, Kept]()
# With whether for good, or only for as long as a part or a hook is in the way.
_warned = WeakKeyDictionary[nn.Module, bool]()
_lock = threading.Lock()


def may_replay(module: nn.Module, *inputs: Any) -> bool:
    """Whether a graph could do all that this call is to do. The first input decides the device."""
    if not modes.is_eager(*inputs) or not isinstance(inputs[0], Tensor):
        return False
    if inputs[0].device.type not in recording.RECORDERS or modes.is_capturing(inputs[0]):
        return False
    if not inputs[0].numel() or _warned.get(module) or _is_autograd_watched():
        return False
    for name, part in module.named_modules():
        is_ours = type(part).__module__.startswith("torchdiva.") or type(part) is nn.ModuleList
        if not is_ours or "forward" in vars(part) or (name and torch_internals.has_hooks(part)):
            where = f"{name or 'the front end'} is of another class or has a hook"
            _warn(module, f"{where}, whose Python a graph would not run", is_final=False)
            return False
    return True


def run(module: nn.Module, method: Method, *inputs: Any) -> Any:
    """`method(module, *inputs)`. An outline's first call runs as usual, and the next records."""
    trains = modes.wants_gradient(*tensors_of(inputs), *module.parameters())
    with _lock:
        graph = _find_graph(module, method, inputs, trains=trains)
    return method(module, *inputs) if graph is None else graph(module, method, inputs)


def forget(module: nn.Module) -> None:
    """Give back the memory of its graphs."""
    with _lock:
        _kept.pop(module, None)


def _find_graph(module: nn.Module, method: Method, inputs: Any, *, trains: bool) -> Graph | None:
    settings = inputs[0].device, _settings(module)
    if module not in _kept or _kept[module].settings != settings:
        _kept[module] = Kept(settings)
    learns = trains and tuple(weight.requires_grad for weight in module.parameters())
    kept, key = _kept[module], (method, outline(inputs), learns)
    kept.calls += 1
    graph = kept.graphs[key][0] if key in kept.graphs else None
    if graph is None and key in kept.seen and kept.make_room():
        try:
            device = inputs[0].device
            kept.memory = kept.memory or GraphPool(recording.RECORDERS[device.type](device))
            graph = Graph(kept.memory, module, method, inputs, trains=trains)
        except RuntimeError as error:  # Also for want of memory, which the graphs now give back.
            del _kept[module]
            _warn(module, f"recording one failed with {error!r}", is_final=True)
            return None
    if graph is None:
        kept.seen = kept.seen | {key} if len(kept.seen) < MAX_SEEN else {key}
        return None
    kept.graphs[key] = graph, kept.calls
    return graph


def _settings(module: nn.Module) -> Hashable:
    """All that a graph has built in: the parts, their options, and where their weights lie."""
    options = (
        (name, value)
        for part in module.modules()
        for name, value in [("class", type(part)), *vars(part).items()]
        if isinstance(value, int | float | str | tuple | list | type | None) and name != "training"
    )
    weights = ((weight.data_ptr(), weight.dtype, weight.stride()) for weight in module.parameters())
    return (*options, *weights, torch.are_deterministic_algorithms_enabled())


def _is_autograd_watched() -> bool:
    """By anomaly detection, or by hooks on what it saves, as under activation checkpointing."""
    try:
        with torch.autograd.graph.disable_saved_tensors_hooks("Hooks are in use."):
            return torch.is_anomaly_enabled()
    except RuntimeError:
        return True


def _warn(module: nn.Module, reason: str, *, is_final: bool) -> None:
    is_first, _warned[module] = module not in _warned, is_final
    if is_first:
        message = f"The front end runs without CUDA graphs, since {reason}."
        warnings.warn(message, RuntimeWarning, stacklevel=1)
