"""`FastDIVA.published` is the paper's algorithm."""

import numpy as np
import pytest
import torch

from tests.support import reference
from tests.support.signals import every_backend, every_scheme, mixture, noise
from torchdiva import FastDIVA

real_and_complex = pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=str)


@every_scheme
@every_backend
@real_and_complex
@pytest.mark.parametrize("iterations", [1, 2, 6])
@pytest.mark.parametrize(
    ("sources", "bins", "blocks"), [(1, 1, 1), (1, 3, 4), (2, 1, 3), (4, 2, 2)]
)
@pytest.mark.sampled(40)
def test_iterates_match_the_equations(scheme, backend, dtype, iterations, sources, bins, blocks):
    spec = mixture(4, bins, 600, dtype)
    init = torch.eye(4)[:sources, None] + 0.2 * noise(sources, bins, 4, dtype=dtype)
    layer = FastDIVA.published(sources, blocks, iterations, scheme, backend=backend)
    found = layer.estimate(spec, init=init)

    x = reference.to_blocks(spec.numpy(), blocks)
    separating = getattr(reference, scheme)(x, init.numpy(), iterations)
    np.testing.assert_allclose(found.separating, separating, rtol=0, atol=1e-8)

    output = layer(spec, init=init).unflatten(-1, (blocks, -1))
    for i, k, t in np.ndindex(sources, bins, blocks):
        w = separating[i, k, t]
        mixing = reference.mixing_vector(x[k][t], w)
        np.testing.assert_allclose(found.mixing[i, k, t], mixing, rtol=0, atol=1e-8)
        np.testing.assert_allclose(output[i, k, t], mixing[0] * (w.conj() @ x[k][t]), atol=1e-8)


def scikit_learn(spec, init, algorithm, iterations):
    def rational(s):
        return s / (1 + s**2), ((1 - s**2) / (1 + s**2) ** 2).mean(-1)

    ica = pytest.importorskip("sklearn.decomposition").FastICA
    options = {"whiten": False, "fun": rational, "max_iter": iterations, "tol": 0}
    return ica(algorithm=algorithm, w_init=init.numpy(), **options).fit(spec.T).components_


def white_mixture():
    x = mixture(4, 1, 20_000, torch.float64)[:, 0]
    return torch.linalg.solve(torch.linalg.cholesky(x @ x.T / x.shape[1]), x)


@pytest.mark.parametrize("iterations", [1, 3, 20])
def test_deflation_retraces_fastica(iterations):
    x, init = white_mixture(), noise(4, 4, dtype=torch.float64)
    layer = FastDIVA.published(4, 1, iterations, "deflation")
    found = layer.estimate(x[:, None], init=init[:, None]).separating[:, 0, 0].numpy()
    expected = scikit_learn(x.numpy(), init, "deflation", iterations)
    signs = np.sign((found * expected).sum(1, keepdims=True))
    np.testing.assert_allclose(signs * found, expected, atol=1e-8)


@pytest.mark.filterwarnings("ignore:FastICA did not converge")
def test_symmetric_agrees_with_fastica():
    # FastICA scales each vector by ν − ρ before it orthogonalises, so only the limits agree.
    x, init = white_mixture(), torch.eye(4) + 0.2 * noise(4, 4, dtype=torch.float64)
    found = FastDIVA.published(4, 1, 30).estimate(x[:, None], init=init[:, None]).separating
    expected = scikit_learn(x.numpy(), init, "parallel", 30)
    np.testing.assert_allclose(abs(found[:, 0, 0].numpy() @ expected.T), np.eye(4), atol=1e-3)


@every_scheme
def test_stops_on_convergence(scheme):
    specs = torch.stack([mixture(3, 2, 2000, torch.complex128, seed) for seed in (0, 10, 20)])
    layer = FastDIVA.published(2, 2, 100, scheme)
    found = layer.estimate(specs, tolerance=1e-10)
    assert found.iterations.shape == (3, 2)
    assert 1 < found.iterations.min() < found.iterations.max() < 100
    torch.testing.assert_close(found.apply(specs), layer(specs), rtol=0, atol=1e-4)
    for spec, separating, iterations in zip(specs, found.separating, found.iterations, strict=True):
        alone = layer.estimate(spec, tolerance=1e-10)
        assert torch.equal(alone.iterations, iterations)
        torch.testing.assert_close(alone.separating, separating, rtol=0, atol=1e-10)


def test_both_hessians_have_the_same_fixed_point():
    spec = mixture(3, 4, 1000, torch.complex128)
    paper = FastDIVA.published(1, 2, 60).estimate(spec)
    measured = FastDIVA.published(1, 2, 60, hessian="measured")(spec)
    torch.testing.assert_close(measured, paper.apply(spec), rtol=0, atol=1e-6)
