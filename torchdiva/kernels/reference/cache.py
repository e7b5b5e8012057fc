"""Indices and masks that follow from blocks or bands alone, made once for all passes of a call."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

Function = TypeVar("Function", bound=Callable[..., Any])
_thread = threading.local()
_SETTINGS = int, torch.dtype, torch.device


@contextmanager
def caching(*, afresh: bool = False) -> Iterator[None]:
    """Results are `cached` only within this, since a CUDA graph may reuse a tensor's memory.

    Within another, it shares the results of that one unless it starts `afresh`.
    """
    if torch.compiler.is_compiling() or not (afresh or getattr(_thread, "results", None) is None):
        yield
        return
    outer, _thread.results = getattr(_thread, "results", None), {}
    try:
        yield
    finally:
        _thread.results = outer


def cached(function: Function) -> Function:
    """For `function(edges, *settings)`. Nobody may change the edges or the result in place."""

    @wraps(function)
    def call(edges: Tensor | None, *settings: Any) -> Any:
        results = None if torch.compiler.is_compiling() else getattr(_thread, "results", None)
        if results is None or not all(type(value) in _SETTINGS for value in settings):
            return function(edges, *settings)
        key = function, id(edges), settings
        if key not in results:  # With the edges, so that no other tensor gets their id.
            results[key] = edges, function(edges, *settings)
        return results[key][1]

    return cast(Function, call)
