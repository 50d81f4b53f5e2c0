"""The judge of every formula: the dense Gaussian in NumPy and SciPy, sharing no formula."""

import functools

import numpy as np
from numpyro.diagnostics import effective_sample_size
from scipy import linalg, special, stats

from golfjax._inference.models.learned import Learned

SMOOTHNESS = {"Matern12": 0.5, "Matern32": 1.5, "Matern52": 2.5}


def correlation(family, distance, length):
    if family == "Gaussian":
        return np.exp(-((distance / length) ** 2) / 2)
    nu = SMOOTHNESS[family]
    z = np.maximum(np.sqrt(2 * nu) * np.abs(distance) / length, 1e-30)
    return 2 ** (1 - nu) / special.gamma(nu) * z**nu * special.kv(nu, z)


def kernel_matrix(kernel, a, b, pick=lambda value: value):
    """`pick` takes one factor's value from a parameter."""
    a, b = (np.reshape(x, (len(x), -1)) for x in (a, b))
    family, distance = type(kernel).__name__, np.linalg.norm(a[:, None] - b[None], axis=-1)
    if family == "Sum":
        return sum(kernel_matrix(term, a, b, pick) for term in kernel.terms)
    if family == "Times":
        return kernel_matrix(kernel.first, a, b, pick) * kernel_matrix(kernel.second, a, b, pick)
    if family == "Product":
        parts = [kernel_matrix(k, a[:, i], b[:, i], pick) for i, k in enumerate(kernel.kernels)]
        return pick(kernel.variance) * np.prod(parts, 0)
    if family == "Constant":
        return pick(kernel.variance) * np.ones_like(distance)
    if family == "Cycle":
        wave = np.cos(2 * np.pi * distance / pick(kernel.period))
        return pick(kernel.variance) * wave * np.exp(-distance / pick(kernel.range))
    return pick(kernel.variance) * correlation(family, distance, pick(kernel.range))


def factor_matrices(loadings, kernel, a, b):
    ranks = tuple(matrix.shape[1] for matrix in loadings)
    return [
        kernel_matrix(kernel, a, b, lambda value, i=index: np.broadcast_to(value, ranks)[i])
        for index in np.ndindex(ranks)
    ]


def signal_covariance(loadings, kernel, inputs):
    columns = functools.reduce(np.kron, loadings).T
    pairs = zip(factor_matrices(loadings, kernel, inputs, inputs), columns, strict=True)
    return sum(np.kron(matrix, np.outer(column, column)) for matrix, column in pairs)


def covariance(loadings, kernel, inputs, noise_variance, scale=1.0):
    signal = signal_covariance(loadings, kernel, inputs)
    scale = np.broadcast_to(scale, (len(inputs), *(len(m) for m in loadings))).ravel()
    return (signal + noise_variance * np.eye(len(signal))) * np.outer(scale, scale)


def random_links(rng, shape, axes):
    """For factors of this shape, with an even number of steps."""
    lengths = shape if axes == (0,) else (shape[0] // 2 + 1, *shape[1:])
    size = np.prod(np.take(lengths, axes))
    columns = np.prod(lengths) // size
    roots = np.tril(rng.normal(size=(3, size, size)), -1) * 0.5
    roots = roots + (axes != (0,)) * 0.5j * np.tril(rng.normal(size=roots.shape), -1)
    roots = roots + np.eye(size) * rng.uniform(0.5, 2, (3, size, 1))
    roots[0] = np.eye(size)
    bands = rng.integers(1, 3, columns)
    if axes != (0,):
        bands.reshape(lengths[0], -1)[[0, -1]] = 0  # the real frequencies
    weights = np.where(bands > 0, rng.uniform(0.7, 1.4, columns), 1)
    return Learned(roots.real if axes == (0,) else roots, weights, bands, axes, shape[0])


def innovation_precision(links, shape):
    """Over all innovations in the order of the array, with the Fourier transform as a matrix."""
    steps, count = shape[0], np.prod(shape)
    numbers, precision = np.arange(count).reshape(shape), np.zeros((count, count), complex)
    blocks = [
        w**2 * r.conj().T @ r for w, r in zip(links.weights, links.roots[links.bands], strict=True)
    ]
    if links.axes == (0,):
        for cells, block in zip(numbers.reshape(steps, -1).T, blocks, strict=True):
            precision[np.ix_(cells, cells)] = block
        return precision.real
    blocks = np.reshape(blocks, (steps // 2 + 1, -1, *blocks[0].shape))
    for turn in range(steps):
        sites = np.moveaxis(numbers[turn], np.subtract(links.axes, 1), range(len(links.axes)))
        own = blocks[turn] if turn <= steps // 2 else blocks[steps - turn].conj()
        for cells, block in zip(sites.reshape(own.shape[1], -1).T, own, strict=True):
            precision[np.ix_(cells, cells)] = block
    fourier = np.kron(linalg.dft(steps, "sqrtn"), np.eye(count // steps))
    return (fourier.conj().T @ precision @ fourier).real


def linked_covariance(loadings, kernel, inputs, noise_variance, links, scale=1.0):
    steps, ranks = len(inputs), [matrix.shape[1] for matrix in loadings]
    rank = np.prod(ranks)
    root = np.zeros((steps * rank, steps * rank))
    for j, own in enumerate(factor_matrices(loadings, kernel, inputs, inputs)):
        root[j::rank, j::rank] = np.linalg.cholesky(own + noise_variance * np.eye(steps))
    expand = np.kron(np.eye(steps), functools.reduce(np.kron, loadings))
    inside = root @ np.linalg.inv(innovation_precision(links, (steps, *ranks))) @ root.T
    matrix = expand @ inside @ expand.T + noise_variance * (np.eye(len(expand)) - expand @ expand.T)
    scale = np.broadcast_to(scale, (steps, *(len(m) for m in loadings))).ravel()
    return matrix * np.outer(scale, scale)


def log_density(residual, matrix, design=None):
    """Of the cells that are not NaN, with flat-prior coefficients on `design` integrated out."""
    seen = ~np.isnan(residual.ravel())
    residual, matrix = residual.ravel()[seen], matrix[np.ix_(seen, seen)]
    value = stats.multivariate_normal(
        cov=stats.Covariance.from_cholesky(np.linalg.cholesky(matrix))
    ).logpdf(residual)
    if design is None:
        return value
    weighted = np.linalg.solve(matrix, design[seen])
    information, score = design[seen].T @ weighted, weighted.T @ residual
    gain = score @ np.linalg.solve(information, score)
    return value + (gain - np.linalg.slogdet(information / (2 * np.pi))[1]) / 2


def condition(prior, cross, matrix, values, design=None, target_design=None):
    """The mean and covariance of targets, given values; universal kriging if there is a design."""
    weights = np.linalg.solve(matrix, cross.T).T
    mean, spread = weights @ values, prior - weights @ cross.T
    if design is None:
        return mean, spread
    weighted = np.linalg.solve(matrix, design)
    error, rest = np.linalg.pinv(design.T @ weighted, rtol=1e-11), target_design - weights @ design
    return mean + rest @ error @ weighted.T @ values, spread + rest @ error @ rest.T


def condition_gaps(matrix, residual, design=None):
    gap = np.isnan(residual.ravel())
    blocks = (matrix[np.ix_(a, b)] for a, b in [(gap, gap), (gap, ~gap), (~gap, ~gap)])
    designs = () if design is None else (design[~gap], design[gap])
    return condition(*blocks, residual.ravel()[~gap], *designs)


def orthonormal(rng, sites, rank):
    return np.linalg.qr(rng.normal(size=(sites, sites)))[0][:, :rank]


def assert_gaussian(draws, mean, matrix):
    """Independent draws match these moments to five Monte Carlo standard errors."""
    draws = np.reshape(draws, (len(draws), -1))
    variances, count = np.diag(matrix), len(draws)
    np.testing.assert_array_less(
        np.abs(draws.mean(0) - mean), 5 * np.sqrt(variances / count) + 1e-9
    )
    errors = np.sqrt((np.outer(variances, variances) + matrix**2) / count)
    found = (draws - mean).T @ (draws - mean) / count
    np.testing.assert_array_less(np.abs(found - matrix), 5 * errors + 1e-9)


def standard_error(chain):
    chain = np.asarray(chain)
    return chain.std(0) / np.sqrt(np.minimum(effective_sample_size(chain[None]), len(chain)))


def assert_same_posterior(first, second):
    """Two chains agree in mean and variance to 4.5 Monte Carlo standard errors."""
    centre = np.mean(first, 0)
    for power in (1, 2):
        a, b = ((np.asarray(chain) - centre) ** power for chain in (first, second))
        error = np.hypot(standard_error(a), standard_error(b))
        np.testing.assert_array_less(np.abs(a.mean(0) - b.mean(0)), 4.5 * error)
