"""Heavier tails than a normal law's, at the same variance: Johnson's SU law, tempered.

A normal score z becomes sinh(a z) / a, for a weight a. That is close to Student's t with 1.5 / a²
degrees of freedom, but far out it goes on in proportion, so that a logarithm keeps its moments.
"""

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri, stdtrit

Numbers = np.ndarray | float

_FARTHEST_SCORE = 3.3
_WEIGHTS = np.linspace(0, 1.2, 49)
_TINY = 1e-9
_USUAL_LEVEL = 0.975


def _factor(scores: Numbers, weights: Numbers) -> np.ndarray:
    bent = np.maximum(np.minimum(np.abs(scores), _FARTHEST_SCORE) * weights, _TINY)
    return np.sinh(bent) / bent


def _root_mean_squares() -> Float[np.ndarray, " weights"]:
    scores = np.linspace(-9, 9, 1801)
    squares = (scores * _factor(scores, _WEIGHTS[:, None])) ** 2
    return np.sqrt(np.average(squares, 1, np.exp(-(scores**2) / 2)))


_SIZES = _root_mean_squares()


def stretched(scores: Numbers, weights: Numbers) -> np.ndarray:
    """From normal scores to errors of variance 1."""
    return scores * _factor(scores, weights) / np.interp(weights, _WEIGHTS, _SIZES)


def normal_scores(errors: Numbers, weights: Numbers) -> np.ndarray:
    """The inverse of `stretched`."""
    errors = errors * np.interp(weights, _WEIGHTS, _SIZES)
    weights = np.maximum(weights, _TINY)
    near = np.arcsinh(weights * errors) / weights
    return np.where(np.abs(near) < _FARTHEST_SCORE, near, errors / _factor(np.inf, weights))


def greatest_weight(lengthening: Numbers) -> np.ndarray:
    """That which moves the farthest score out by no more than so many standard deviations."""
    lengthenings = stretched(_FARTHEST_SCORE, _WEIGHTS) - _FARTHEST_SCORE
    return np.asarray(np.interp(lengthening, lengthenings, _WEIGHTS))


def best_weight(errors: Float[np.ndarray, " cells"]) -> tuple[float, float]:
    """For errors of variance 1, with the log likelihood that it gains over a normal law."""

    def log_likelihood(weight: float) -> float:
        scores = normal_scores(errors, weight)
        slopes = (stretched(scores + 1e-4, weight) - stretched(scores, weight)) / 1e-4
        return -float(np.sum(scores**2 / 2 + np.log(slopes)))

    found = np.array([log_likelihood(weight) for weight in _WEIGHTS])
    return float(_WEIGHTS[found.argmax()]), float(found.max() - found[0])


def with_uncertain_spread(weight: float, degrees: float) -> tuple[float, float]:
    """The weight and a factor for the spread, if that is known to so many degrees of freedom.

    The factor widens the usual interval as much as Student's t does.
    """
    heavier = min(np.sqrt(weight**2 + 1.5 / degrees), _WEIGHTS[-1])
    score = ndtri(_USUAL_LEVEL)
    wanted = stretched(score, weight) * stdtrit(degrees, _USUAL_LEVEL) / score
    return float(heavier), float(wanted / stretched(score, heavier))
