"""Indices and masks that follow from the blocks alone, made once for all passes of a call."""

import threading
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

Function = TypeVar("Function", bound=Callable[..., Any])
_thread = threading.local()


def remembering(function: Function) -> Function:
    """Results are `remembered` only while this runs, since a graph may reuse a tensor's memory."""

    @wraps(function)
    def call(*arguments: Any) -> Any:
        if torch.compiler.is_compiling():
            return function(*arguments)
        outer, _thread.results = getattr(_thread, "results", None), {}
        try:
            return function(*arguments)
        finally:
            _thread.results = outer

    return cast(Function, call)


def remembered(function: Function) -> Function:
    """For `function(edges, *settings)`. Nobody may change the edges or the result in place."""

    @wraps(function)
    def call(edges: Tensor, *settings: Any) -> Any:
        results = None if torch.compiler.is_compiling() else getattr(_thread, "results", None)
        if results is None or not all(type(value) in (int, torch.dtype) for value in settings):
            return function(edges, *settings)
        key = function, id(edges), settings
        if key not in results:  # With the edges, so that no other tensor gets their id.
            results[key] = edges, function(edges, *settings)
        return results[key][1]

    return cast(Function, call)
