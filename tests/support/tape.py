"""A stand-in for CUDA graphs on a CPU, which has their traps.

A replay repeats the operations on the same tensors and runs none of the Python around them. A
recording computes nothing, and a replay spoils all that the other graphs have left.
"""

from contextlib import nullcontext

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from torchdiva.kernels.reference.cache import caching


class Tape(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.steps, self.made = [], []

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        if operation is torch.ops.aten._local_scalar_dense.default:
            raise RuntimeError("operation not permitted when stream is capturing")
        # The tape does not see into an operator, so nothing may leave one unseen.
        with caching(afresh=True):
            result = operation(*args, **kwargs or {})
        if operation.is_view or torch.Tag.inplace_view in operation.tags:
            return result
        given, results = tree_map_only(torch.Tensor, torch.Tensor.detach, ((args, kwargs), result))
        if operation._schema.is_mutable:
            results = None
        elif operation is torch.ops.aten._unsafe_view.default:
            return result
        self.steps.append((operation, *given, results))
        self.made += [x for x in tree_leaves(results) if torch.is_tensor(x)]
        return result

    @torch.no_grad()
    @torch.autocast("cpu", enabled=False)
    def play(self):
        for operation, args, kwargs, results in self.steps:
            found = operation(*args, **kwargs or {})
            for place, value in zip(tree_leaves(results), tree_leaves(found), strict=False):
                if torch.is_tensor(place):
                    place.copy_(value)

    def spoil(self):
        for tensor in self.made:
            tensor.untyped_storage().fill_(255)  # NaN, in any precision.


class Recorder:
    """A backward pass reads what the graph before it left, and then spoils that too."""

    def __init__(self, _device):
        self.tapes, self.replays = [], 0

    in_turn = aside = staticmethod(nullcontext)

    def record(self, job):
        with Tape() as tape:
            result = job()
        is_backward = isinstance(result, tuple)
        own = [tape, *self.tapes[-1:] * is_backward]
        self.tapes.append(tape)
        if is_backward or not getattr(result, "requires_grad", False):
            for one in own:
                one.spoil()

        def replay():
            self.replays += 1
            for other in self.tapes:
                if other not in own:
                    other.spoil()
            tape.play()
            if is_backward:
                own[1].spoil()

        return replay, result
