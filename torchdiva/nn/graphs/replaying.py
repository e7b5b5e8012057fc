"""One call of a module as a graph, with another for its backward pass."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import compress
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import Function

from torchdiva._utils import precision, torch_internals
from torchdiva.kernels import agreement
from torchdiva.nn.graphs.nesting import map_tensors, tensors_of, with_tensors
from torchdiva.nn.graphs.recording import Recorder

Method = Callable[..., Any]


class GraphPool:
    """What a module's graphs share. `holder` is the call whose intermediate results it has."""

    def __init__(self, recorder: Recorder) -> None:
        self.recorder, self._lock = recorder, threading.Lock()
        self.holder: object = None

    @contextmanager
    def in_turn(self) -> Iterator[None]:
        with self._lock, self.recorder.in_turn():
            yield


class Graph:
    """`method(module, *inputs)`, for any inputs of their outline. To train, it gives one tensor.

    Raises a RuntimeError unless its first replay gives what the method does.
    """

    def __init__(
        self, memory: GraphPool, module: nn.Module, method: Method, inputs: Any, *, trains: bool
    ) -> None:
        self._memory, self._trains, recorder = memory, trains, memory.recorder
        # The twin's weights share their memory, but not the hooks and streams of their gradients.
        module = torch_internals.twin(module) if trains else module
        with memory.in_turn(), _recording_mode(inputs[0].device, trains=trains):
            memory.holder = None
            inputs = map_tensors(
                lambda x: x.detach().clone().requires_grad_(x.requires_grad), inputs
            )
            self._inputs, self._leaves = (
                tensors_of(inputs),
                [*tensors_of(inputs), *module.parameters()],
            )
            with recorder.aside():
                expected = [method(module, *inputs)]
                if trains:
                    self._gradient = expected[0].detach().clone()
                    expected.append(self._differentiate(expected[0]))
                self._forward, self._result = recorder.record(lambda: method(module, *inputs))
                if trains:
                    self._backward, self._gradients = recorder.record(
                        lambda: self._differentiate(self._result)
                    )
                    self._result = self._result.detach()
            self._check(expected)

    def __call__(self, module: nn.Module, method: Method, inputs: Any) -> Any:
        tensors = tensors_of(inputs)
        if not self._trains:
            return self.forward(tensors, None)

        def as_usual(*given: Tensor) -> Tensor:
            return method(module, *with_tensors(inputs, given))

        return _Replay.apply(self, as_usual, *tensors, *module.parameters())

    def forward(self, tensors: Sequence[Tensor], call: object) -> Any:
        """Copies, which the next replay leaves alone."""
        with self._memory.in_turn():
            self._replay(tensors, call)
            return map_tensors(Tensor.clone, self._result)

    def backward(self, tensors: Sequence[Tensor], call: object, gradient: Tensor) -> Any:
        """The forward pass is replayed first, if another call has come in between."""
        with self._memory.in_turn():
            if self._memory.holder is not call:
                self._replay(tensors, call)
            self._gradient.copy_(gradient)
            self._memory.holder = None  # Backward reuses the memory of what it has read.
            self._backward()
            return map_tensors(Tensor.clone, self._gradients)

    @torch.no_grad()
    def _replay(self, tensors: Sequence[Tensor], call: object) -> None:
        for place, tensor in zip(self._inputs, tensors, strict=False):
            place.copy_(tensor)
        self._memory.holder = call
        self._forward()

    def _differentiate(self, result: Tensor) -> tuple[Tensor | None, ...]:
        return _gradients(result, self._leaves, self._gradient, is_recorded=False)

    def _check(self, expected: list[Any]) -> None:
        self._forward()
        found = [map_tensors(Tensor.clone, self._result)]
        if self._trains:
            self._backward()
            # As one vector, since a weight's own gradient may be nothing but rounding.
            found.append(_joined(self._gradients))
            expected[1] = _joined(expected[1])
        with agreement.waiting_allowed(self._inputs[0].device):
            difference = agreement.difference(*(tensors_of(tuple(x)) for x in (found, expected)))
        if difference > agreement.TOLERANCE:
            raise RuntimeError(f"Its first replay was off by {difference:.1g} of the result.")


class _Replay(Function):
    @staticmethod
    def forward(ctx: Any, graph: Graph, as_usual: Method, *tensors: Tensor) -> Tensor:
        ctx.save_for_backward(*tensors)  # So autograd objects if any changes before backward.
        ctx.graph, ctx.as_usual, ctx.call = graph, as_usual, object()
        return graph.forward(tensors, ctx.call)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        tensors = ctx.saved_tensors
        if not torch.is_grad_enabled():
            return None, None, *ctx.graph.backward(tensors, ctx.call, gradient)
        # For a second derivative. Views, since one input may depend on another or on a weight.
        count = len(ctx.graph._inputs)
        leaves = [*(x.view_as(x) for x in tensors[:count]), *tensors[count:]]
        return None, None, *_gradients(ctx.as_usual(*leaves), leaves, gradient, is_recorded=True)


def _gradients(
    result: Tensor, leaves: Sequence[Tensor], gradient: Tensor, *, is_recorded: bool
) -> tuple[Tensor | None, ...]:
    needs = [leaf.requires_grad for leaf in leaves]
    if not result.requires_grad:  # As when a mask takes the place of the only trained part.
        return (None,) * len(leaves)
    wanted = list(compress(leaves, needs))
    found = iter(
        torch.autograd.grad(result, wanted, gradient, create_graph=is_recorded, allow_unused=True)
    )
    return tuple(next(found) if need else None for need in needs)


def _joined(gradients: tuple[Tensor | None, ...]) -> Tensor | None:
    parts = [gradient.flatten() for gradient in tensors_of(gradients)]
    return torch.cat(parts)[None] if parts else None


@contextmanager
def _recording_mode(device: torch.device, *, trains: bool) -> Iterator[None]:
    """Backward is recorded within the caller's forward, and must not inherit its autocast.

    It also stays on this thread, since autograd's own may be waiting for the memory's lock.
    """
    with (
        precision.full(device),
        torch.inference_mode(False),
        torch.set_grad_enabled(trains),
        torch.autograd.set_multithreading_enabled(False),
    ):
        yield
