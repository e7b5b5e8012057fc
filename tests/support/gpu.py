"""Running Triton's kernels: on a GPU if there is one, and otherwise in the interpreter."""

import importlib.util

import numpy as np
import pytest
import torch

from torchdiva.kernels import agreement

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
needs_triton = pytest.mark.skipif(not importlib.util.find_spec("triton"), reason="needs Triton")
needs_cuda = pytest.mark.skipif(DEVICE != "cuda", reason="needs a GPU")


def on_device(values):
    return [value.to(DEVICE) if torch.is_tensor(value) else value for value in values]


def assert_close(found, expected, limit):
    """In which a NaN never passes."""
    found, expected = ([x.cpu() for x in agreement.tensors(one)] for one in (found, expected))
    assert all(x.isfinite().all() for x in expected)
    assert agreement.difference(found, expected) <= limit


def in_three_products(left, right):
    """As tensor cores do: ten bits of each factor, ten of what is left, and not both of those."""

    def split(x):
        large = (x.view(np.int32) + 4096 & -8192).view(np.float32)
        return large, ((x - large).view(np.int32) & -8192).view(np.float32)

    (a, a_rest), (b, b_rest) = split(left), split(right)
    return a_rest @ b + a @ b_rest + a @ b
