"""What a call would ask of a GPU, found without one."""

import weakref
from collections import Counter
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torchdiva.kernels.ops.declaring import EXPORTED_AS, run

# Inside an operator torch shows these as one, although each may copy its operands first.
COMPOSITE = {"einsum", "matmul"}
DEFINITIONS = {exported: name for name, exported in EXPORTED_AS.items()}


class Recorder(TorchDispatchMode):
    """Notes every operation, also those inside the operators' plain versions.

    Attributes:
        counts: How often each ran, views aside.
        peak: The most bytes that their results held at once.
    """

    def __init__(self) -> None:
        super().__init__()
        self.counts: Counter[str] = Counter()
        self.names: set[str] = set()
        self.peak = 0
        self._alive: dict[int, int] = {}

    def __torch_dispatch__(self, operation: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = operation.overloadpacket.__name__
        self.names.add(name)
        if operation.namespace == "torchdiva":
            with self:
                return run(DEFINITIONS.get(name, name), *args[:-1], fused=False)
        if name in COMPOSITE:
            with self:
                return operation.decompose(*args, **kwargs or {})
        result = operation(*args, **kwargs or {})
        if not operation.is_view and name != "_unsafe_view":
            self.counts[name] += 1
            self._hold(result)
        return result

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
