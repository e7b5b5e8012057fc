import pytest

from tests.support.gpu import DEVICE, in_three_products


@pytest.fixture
def kernels(monkeypatch):
    """The names of the kernels that run. Nothing stands in for one that is wrong."""
    from torchdiva.kernels.gpu import backend

    names = []

    def run(kernel, _, *inputs):
        names.append(kernel.__name__)
        return kernel(*inputs)

    monkeypatch.setattr(backend, "run", run)
    if DEVICE == "cpu":
        _round_as_a_gpu(monkeypatch)
    return names


@pytest.fixture
def _tiles_of_a_gpu(monkeypatch):
    monkeypatch.setattr("torchdiva.kernels.gpu.launching.WIDENING", 1)


def _round_as_a_gpu(monkeypatch):
    from triton.runtime import interpreter

    exactly = interpreter.InterpreterBuilder.create_dot

    def dot(self, a, b, total, precision, *rest):
        if precision.name != "TF32x3":
            return exactly(self, a, b, total, precision, *rest)
        data = in_three_products(a.data.copy(), b.data.copy()) + total.data
        return interpreter.TensorHandle(data, total.dtype.scalar)

    monkeypatch.setattr(interpreter.InterpreterBuilder, "create_dot", dot)
