"""A curved response to the covariates, and a spread that follows it.

It is a Gaussian process in the covariates, the season and the hour, by random Fourier features. So
it is linear in its coefficients, and can be stored as arrays.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..judge import is_clear_lead
from ..spread.variances import gamma_regression

Inputs = Float[np.ndarray, "cells inputs"]
Features = Float[np.ndarray, "cells features"]
PerCell = Float[np.ndarray, " cells"]

_WAVES = 600
_WAVES_OF_SPREAD = 150
_RANGES = 1.0, 2.0, 4.0  # in standard deviations of the inputs
_RIDGES = np.geomspace(1e-3, 1e3, 13)
_RIDGE_OF_SPREAD = 3.0
_FOLDS = 5
_MOST_CELLS = 30_000
_FEWEST_CELLS = 100
_CHUNK = 20_000


def _waves(inputs: Inputs, vectors: np.ndarray) -> Features:
    """The last row of the vectors holds their phases."""
    angles = (inputs @ vectors[:-1] + vectors[-1]).astype(np.float32)
    return np.cos(angles) * np.float32(np.sqrt(2 / vectors.shape[1]))


def _features(inputs: Inputs, vectors: np.ndarray) -> Features:
    """A constant and the inputs, which carry on where the waves fade, and then the waves."""
    return np.column_stack([np.ones(len(inputs)), inputs, _waves(inputs, vectors)])


def _spread_features(inputs: Inputs, vectors: np.ndarray) -> Features:
    return np.column_stack([np.ones(len(inputs)), _waves(inputs, vectors[:, :_WAVES_OF_SPREAD])])


@dataclasses.dataclass(frozen=True)
class Response:
    """`root` turns standard normal values into errors of the `coefficients`."""

    centres: Float[np.ndarray, " inputs"]
    spreads: Float[np.ndarray, " inputs"]
    vectors: Float[np.ndarray, "inputs+1 waves"]
    coefficients: Float[np.ndarray, " features"]
    root: Float[np.ndarray, "features features"]
    log_variances: Float[np.ndarray, " terms"]

    def _map(self, function: Callable[[Inputs], np.ndarray], inputs: Inputs) -> np.ndarray:
        standard = np.nan_to_num((inputs - self.centres) / self.spreads)
        chunks = np.array_split(standard, len(standard) // _CHUNK + 1)
        return np.concatenate(list(map(function, chunks)))

    def mean(self, inputs: Inputs) -> PerCell:
        return self._map(lambda own: _features(own, self.vectors) @ self.coefficients, inputs)

    def scale(self, inputs: Inputs) -> PerCell:
        logs = self._map(lambda x: _spread_features(x, self.vectors) @ self.log_variances, inputs)
        return np.exp(logs / 2)

    def variance(self, inputs: Inputs) -> PerCell:
        """Of the mean's own error."""
        return self._map(lambda x: np.sum((_features(x, self.vectors) @ self.root) ** 2, 1), inputs)

    def errors(
        self, inputs: Inputs, members: int, rng: np.random.Generator
    ) -> Float[np.ndarray, "cells members"]:
        drawn = self.root @ rng.normal(size=(len(self.root), members))
        return self._map(lambda own: _features(own, self.vectors) @ drawn, inputs)


class _Ridge(NamedTuple):
    """The best by cross-validation, with the `errors` that it then makes."""

    penalties: Float[np.ndarray, " features"]
    errors: PerCell


def _cross_validated(features: Features, free: int, values: PerCell, folds: np.ndarray) -> _Ridge:
    """The first few features are nearly `free` of the penalty."""
    sizes = np.where(np.arange(features.shape[1]) < free, 30.0, 1.0)
    features = features * sizes
    parts = [(features[folds == fold], values[folds == fold]) for fold in range(_FOLDS)]
    grams = np.array([own.T @ own for own, _ in parts])
    scores = np.array([own.T @ known for own, known in parts])
    errors = np.empty((len(values), len(_RIDGES)))
    for fold, (own, known) in enumerate(parts):
        strengths, directions = np.linalg.eigh(grams.sum(0) - grams[fold])
        shrunk = ((scores.sum(0) - scores[fold]) @ directions)[:, None] / (
            strengths[:, None] + _RIDGES
        )
        errors[folds == fold] = known[:, None] - own @ (directions @ shrunk)
    best = np.sum(errors**2, 0).argmin()
    return _Ridge(_RIDGES[best] / sizes**2, errors[:, best])


def _wave_vectors(inputs: int) -> Float[np.ndarray, "inputs+1 waves"]:
    """From the spectrum of a Matérn 3/2 kernel of range 1."""
    rng = np.random.default_rng(0)
    vectors = rng.normal(size=(inputs, _WAVES)) * np.sqrt(3 / rng.chisquare(3, _WAVES))
    return np.vstack([vectors, rng.uniform(0, 2 * np.pi, _WAVES)])


def _fitted(
    inputs: Inputs, values: PerCell, blocks: np.ndarray, vectors: np.ndarray, errors: PerCell
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The coefficients, their root and the log variances, from a first fit with these errors."""
    terms = _spread_features(inputs, vectors)
    ridge = np.r_[0, np.full(terms.shape[1] - 1, _RIDGE_OF_SPREAD)]
    log_variances = gamma_regression(terms, errors**2 + 1e-6 * np.var(values), ridge)
    weights = np.exp(-terms @ log_variances / 2)
    typical = np.sqrt(np.mean(weights**2))
    features = _features(inputs, vectors) * (weights / typical)[:, None]
    weighted = values * weights / typical
    penalties, errors = _cross_validated(features, 1 + inputs.shape[1], weighted, blocks % _FOLDS)
    precision = features.T @ features + np.diag(penalties)
    coefficients = np.linalg.solve(precision, features.T @ weighted)
    # Errors in one block go together, so the cells are worth fewer.
    by_block = np.sum(np.bincount(blocks, errors) ** 2) / len(errors)
    variance = np.sqrt(np.mean(errors**2) * max(by_block, np.mean(errors**2)))
    root = np.sqrt(variance) * np.linalg.inv(np.linalg.cholesky(precision)).T
    return coefficients, root.astype(np.float32), log_variances


def find_response(
    inputs: Inputs,
    values: PerCell,
    blocks: Int[np.ndarray, " cells"],
    covariates: int,
    start: Response | None = None,
) -> Response | None:
    """None unless it predicts whole blocks better than a line in the first few, the covariates.

    The others are the phases of the clock, which the line may follow in any way. A response of
    some of the cells is a `start`, whose waves are kept.
    """
    if len(values) < _FEWEST_CELLS:
        return None
    some = np.sort(np.random.default_rng(0).permutation(len(values))[:_MOST_CELLS])
    values = values[some]
    blocks = np.unique(blocks[some], return_inverse=True)[1]
    folds = blocks % _FOLDS
    is_covariate = np.arange(inputs.shape[1]) < covariates
    centres = start.centres if start else inputs.mean(0) * is_covariate
    spreads = start.spreads if start else np.where(is_covariate, inputs.std(0), 0.7)
    spreads = np.where(spreads > 0, spreads, np.inf)
    inputs = (inputs[some] - centres) / spreads
    free = 1 + inputs.shape[1]
    unit = _wave_vectors(inputs.shape[1])
    candidates = [np.vstack([unit[:-1] / length, unit[-1]]) for length in _RANGES]
    candidates = [start.vectors] if start else candidates
    tried = [_cross_validated(_features(inputs, own), free, values, folds) for own in candidates]
    best = int(np.argmin([own.errors @ own.errors for own in tried]))
    vectors = candidates[best]
    if not start:
        of_clock = vectors * np.append(~is_covariate, True)[:, None]
        line = _cross_validated(_features(inputs, of_clock), free, values, folds)
        if not is_clear_lead(np.bincount(blocks, line.errors**2 - tried[best].errors ** 2)):
            return None
    arrays = _fitted(inputs, values, blocks, vectors, tried[best].errors)
    return Response(centres, spreads, vectors, *arrays)
