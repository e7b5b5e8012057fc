"""The paper's equations, slowly and obviously, in NumPy.

Data is x[k][t], the (channel, sample) matrix of dataset k in block t, and w[k] is a vector.
"""

import numpy as np
from scipy.linalg import null_space, sqrtm


def to_blocks(spec, num_blocks):
    return [np.split(spec[:, k], num_blocks, axis=1) for k in range(spec.shape[1])]


def covariance(x):
    return x @ x.conj().T / x.shape[1]


def overall_covariance(blocks):
    return np.mean([covariance(x) for x in blocks], axis=0)


def mixing_vector(x, w):
    """Equation 14"""
    return covariance(x) @ w / (w.conj() @ covariance(x) @ w)


def unit_variance(x, w):
    return [v / np.sqrt((v.conj() @ overall_covariance(x[k]) @ v).real) for k, v in enumerate(w)]


def newton_update(x, w):
    """Equations 43 and 45, with the score of equation 93."""
    datasets, blocks = range(len(x)), range(len(x[0]))
    gradient, hessian = [0] * len(x), [0] * len(x)
    for t in blocks:
        sigma = [np.sqrt((w[k].conj() @ covariance(x[k][t]) @ w[k]).real) for k in datasets]
        s = [w[k].conj() @ x[k][t] / sigma[k] for k in datasets]
        r = 1 / (1 + sum(abs(s[k]) ** 2 for k in datasets))
        for k in datasets:
            phi = s[k].conj() * r
            nu = np.mean(phi * s[k]).real
            rho = np.mean(r - (1 if np.iscomplexobj(s[k]) else 2) * abs(s[k]) ** 2 * r**2)
            expectation = np.mean(phi * x[k][t] / sigma[k], axis=1)
            gradient[k] += (mixing_vector(x[k][t], w[k]) - expectation / nu) / len(blocks)
            hessian[k] += (nu - rho) / nu * covariance(x[k][t]) / sigma[k] ** 2 / len(blocks)
    return [w[k] - np.linalg.solve(hessian[k], gradient[k]) for k in datasets]


def one_unit(x, w, iterations):
    w = unit_variance(x, w)
    for _ in range(iterations):
        w = unit_variance(x, newton_update(x, w))
    return w


def symmetric(x, starts, iterations):
    def orthogonalize(vectors):
        """Equation 52"""
        result = []
        for k in range(len(x)):
            matrix = np.stack([w[k] for w in vectors], axis=1)
            gram = matrix.conj().T @ overall_covariance(x[k]) @ matrix
            result.append((matrix @ np.linalg.inv(sqrtm(gram))).T)
        return np.stack(result, axis=1)

    vectors = orthogonalize(starts)
    for _ in range(iterations):
        vectors = orthogonalize([newton_update(x, w) for w in vectors])
    return _for_every_block(vectors, x)


def deflation(x, starts, iterations):
    found = []
    for start in starts:
        w = unit_variance(x, start)
        for _ in range(iterations):
            w = newton_update(x, w)
            for earlier in found:
                for k, v in enumerate(earlier):
                    w[k] = w[k] - v * (v.conj() @ overall_covariance(x[k]) @ w[k])
            w = unit_variance(x, w)
        found.append(w)
    return _for_every_block(found, x)


def block_deflation(x, starts, iterations):
    """Equations 55 to 58, with an orthonormal E."""
    datasets, blocks = range(len(x)), range(len(x[0]))
    identity = np.eye(len(x[0][0]))
    p = [[identity for _ in blocks] for _ in datasets]
    reductions = [identity for _ in datasets]
    found = []
    for start in starts:
        data = [[p[k][t] @ x[k][t] for t in blocks] for k in datasets]
        w = one_unit(data, [reductions[k] @ start[k] for k in datasets], iterations)
        found.append([[p[k][t].conj().T @ w[k] for t in blocks] for k in datasets])
        for k in datasets:
            e = null_space(w[k].conj()[None]).conj().T
            reductions[k] = e @ reductions[k]
            for t in blocks:
                removal = np.outer(mixing_vector(data[k][t], w[k]), w[k].conj())
                p[k][t] = e @ (np.eye(len(w[k])) - removal) @ p[k][t]
    return np.array(found)


def _for_every_block(vectors, x):
    return np.repeat(np.array(vectors)[:, :, None], len(x[0]), axis=2)
