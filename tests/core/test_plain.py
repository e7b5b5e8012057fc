"""What the plain backend does to save operations, and time on a CPU."""

import pytest
import torch

from tests.operands import RAGGED, SMALL, arguments, operator
from tests.signals import noise, relative_error
from torchdiva.kernels import linalg, splitting
from torchdiva.kernels.remembering import remembering

# Every item fills a window, although its last block may be short or empty.
WINDOWED = [[0, 9, 17, 26], [0, 7, 11, 11], [0, 3, 6, 9]]


@pytest.mark.parametrize("edges", [WINDOWED, RAGGED], ids=["windowed", "too short"])
@pytest.mark.parametrize("name", ["covariance", "weighted_correlation", "power", "glide"])
def test_copied_windows_equal_gathered_ones_and_hold_no_padding(name, edges, monkeypatch):
    inputs, at = list(arguments(name, torch.complex64, edges, bins=5)), int(name != "covariance")
    expected = operator(name)(*inputs, False)
    monkeypatch.setattr(splitting, "COPIED_BYTES", 0)
    is_padding = splitting.is_padding(torch.tensor(edges), inputs[at].shape[-1])
    inputs[at] = inputs[at].masked_fill(is_padding, torch.nan).repeat_interleave(2, -1)[..., 1::2]
    assert relative_error(operator(name)(*inputs, False), expected) < 1e-6


def test_many_small_systems_are_solved_as_lapack_would():
    factors, right = noise(3, 1, 400, 5, 9), noise(3, 2, 400, 5, 2)
    matrices = factors @ factors.mH
    assert right.shape[:-2].numel() >= linalg.MANY
    assert relative_error(linalg.solve(matrices, right), torch.linalg.solve(matrices, right)) < 1e-5
    lower = torch.linalg.cholesky(matrices)
    assert relative_error(linalg.invert_lower(lower), torch.linalg.inv(lower)) < 1e-5


def test_indices_are_remembered_within_a_call_and_no_longer():
    edges = torch.tensor(SMALL)

    def twice():
        return splitting.is_valid(edges, 5), splitting.is_valid(edges, 5)

    first, again = remembering(twice)()
    assert first is again
    edges[0, -1] = 2
    assert [valid[0].sum() for valid in (first, *twice(), *remembering(twice)())] == [5, 2, 2, 2, 2]
