"""The separable model's posterior predictive by dense Cholesky, sharing no code with golfjax.

The noise variance integrates out in closed form. The other three parameters are integrated by
adaptive Gauss-Hermite quadrature, so this reference has no Monte Carlo error.
"""

import itertools

import numpy as np
from scipy.linalg import cholesky, solve_triangular


def _correlation(kernel: str, distance: np.ndarray) -> np.ndarray:
    z = np.sqrt(5) * distance
    return np.exp(-distance) if kernel == "matern12" else (1 + z + z**2 / 3) * np.exp(-z)


def predict(y: np.ndarray, kernel: str, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and sd on a square grid. `start` is near log (range, loading range, nugget)."""
    points, seen = np.linspace(0, 1, len(y)), ~np.isnan(y)
    distance, cell, count = np.abs(points[:, None] - points), 1 / len(y), seen.sum()
    known, wanted = np.nonzero(seen), np.nonzero(~seen)

    def at(logs: np.ndarray, predicting: bool) -> tuple:
        length, width, nugget = np.exp(logs)
        along, across = (_correlation(kernel, distance / r) for r in (length, width))

        def matrix(cells: tuple) -> np.ndarray:
            return along[known[0]].take(cells[0], 1) * across[known[1]].take(cells[1], 1)

        own = matrix(known)
        own.flat[:: count + 1] += nugget
        lower = cholesky(own.T, lower=True, overwrite_a=True, check_finite=False)
        white = solve_triangular(lower, y[seen], lower=True, check_finite=False)
        total, rate = cell / length + nugget, cell / width
        prior = np.log(total**-1.5 * nugget / length * rate**0.5) - total - rate
        density = prior - np.log(np.diag(lower)).sum() - count / 2 * np.log(white @ white)
        if not predicting:
            return (density,)
        cross = solve_triangular(lower, matrix(wanted), lower=True, check_finite=False)
        return (
            density,
            white @ cross,
            (1 + nugget - (cross**2).sum(0)) * (white @ white) / (count - 2),
        )

    # Newton steps on a quadratic fitted at the posterior's own scale place the nodes.
    centre, root = start, 0.15 * np.eye(3)
    probes = np.vstack([np.zeros(3), np.eye(3), -np.eye(3), 1 - np.eye(3)])
    terms = np.c_[
        np.ones(len(probes)), probes, (probes[:, :, None] * probes[:, None]).reshape(-1, 9) / 2
    ]
    for _ in range(4):
        fitted = np.linalg.lstsq(terms, [at(centre + root @ p, False)[0] for p in probes])[0]
        values, vectors = np.linalg.eigh(-fitted[4:].reshape(3, 3))
        stretch = vectors / np.sqrt(np.maximum(values, 0.1))
        root = root @ stretch
        centre = centre + root @ np.clip(fitted[1:4] @ stretch, -2, 2)

    nodes, weights = np.polynomial.hermite_e.hermegauss(3)
    grid = np.array(list(itertools.product(range(3), repeat=3)))
    densities, means, variances = map(
        np.array, zip(*(at(centre + root @ nodes[i], True) for i in grid), strict=True)
    )
    weight = np.exp(densities - densities.max()) * (weights * np.exp(nodes**2 / 2))[grid].prod(1)
    mean, sd = y.copy(), np.zeros_like(y)
    mean[~seen] = np.average(means, 0, weight)
    sd[~seen] = np.sqrt(np.average(variances + (means - mean[~seen]) ** 2, 0, weight))
    return mean, sd
