"""What a call would ask of a GPU, found without one."""

import weakref
from collections import Counter
from contextlib import ExitStack
from typing import Any
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torchdiva.kernels import backend
from torchdiva.kernels.ops.declaring import EXPORTED_AS, run

# Inside an operator torch shows these as one, although each may copy its operands first.
COMPOSITE = {"einsum", "matmul"}
DEFINITIONS = {exported: name for name, exported in EXPORTED_AS.items()}


class Recorder(TorchDispatchMode):
    """Notes every operation, also those inside the operators.

    Attributes:
        counts: How often each ran, views aside.
        moved: The bytes of all that they read and write.
        peak: The most bytes that their results held at once.
    """

    def __init__(self) -> None:
        super().__init__()
        self.counts: Counter[str] = Counter()
        self.names: set[str] = set()
        self.moved = self.peak = 0
        self._alive: dict[int, int] = {}

    def __torch_dispatch__(self, operation: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = operation.overloadpacket.__name__
        self.names.add(name)
        if operation.namespace == "torchdiva":
            names = (argument.name for argument in operation._schema.arguments)
            inputs = [value for value, name in zip(args, names, strict=False) if name != "fused"]
            with self:
                return run(
                    DEFINITIONS.get(name, name), *inputs, fused=backend.current() == "triton"
                )
        if name in COMPOSITE:
            with self:
                return operation.decompose(*args, **kwargs or {})
        result = operation(*args, **kwargs or {})
        if not operation.is_view and name != "_unsafe_view":
            self._hold(result)
            self.note(name, *(() if "empty" in name else (args, result)))
        return result

    def note(self, name: str, *operands: Any) -> None:
        self.counts[name] += 1
        tensors = filter(torch.is_tensor, tree_leaves(operands))
        self.moved += sum(min(x.nbytes, x.untyped_storage().nbytes()) for x in tensors)

    def _hold(self, result: Any) -> None:
        for storage in (x.untyped_storage() for x in tree_leaves(result) if torch.is_tensor(x)):
            if id(storage) not in self._alive:
                self._alive[id(storage)] = storage.nbytes()
                weakref.finalize(storage, self._alive.pop, id(storage))
        self.peak = max(self.peak, sum(self._alive.values()))


def demands(front_end: torch.nn.Module, *shape: int, **options: Any) -> tuple[int, float]:
    """The operations of inference on waveforms of this shape, and its peak bytes a sample."""
    waveform = torch.empty(shape, device="meta")
    with torch.no_grad(), Recorder() as recorder:
        front_end.to("meta")(waveform, **options)
    return recorder.counts.total(), recorder.peak / waveform.numel()


def traffic(front_end: Any, *shape: int) -> tuple[int, float, float]:
    """Launches, gigabytes moved and peak bytes a sample, with backward if a weight wants it."""
    waveform, front_end = torch.empty(shape, device="meta"), front_end.to("meta")
    with Recorder() as recorder, ExitStack() as patches:
        if front_end.layer.backend == "triton":
            for kind in ("jit.JITFunction", "interpreter.InterpretedFunction"):
                launch = mock.patch(
                    f"triton.runtime.{kind}.run", lambda _, *x, **__: recorder.note("triton", x)
                )
                patches.enter_context(launch)
        if (output := front_end(waveform)).requires_grad:
            output.sum().backward()
    launches = sum(count for name, count in recorder.counts.items() if "empty" not in name)
    return launches, recorder.moved / 1e9, recorder.peak / waveform.numel()
