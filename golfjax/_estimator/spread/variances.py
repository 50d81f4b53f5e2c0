"""Estimating a variance for each cell from noisy squares: by regression, and then by pools.

The squares may be those of draws, of leave-one-out errors, or of errors at held-out cells.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..geometry import Cells, Lattice

PerCell = Float[np.ndarray, " cells"]
Design = Float[np.ndarray, "cells terms"]

_TINY = 1e-30
# A square counts as at most this many times what was expected, or one jump would widen its pool.
_SPIKE = 50


def gamma_regression(
    design: Design, squares: PerCell, ridge: Float[np.ndarray, " terms"]
) -> Float[np.ndarray, " terms"]:
    """The coefficients of the log of the squares' mean. The first term is the constant.

    With a log link, the Fisher information of a gamma model is the same at every step.
    """
    inverse = np.linalg.inv(design.T @ design + np.diag(ridge))
    coefficients = np.zeros(design.shape[1], design.dtype)
    coefficients[0] = np.log(squares.mean() + _TINY)
    for _ in range(40):
        ratios = squares * np.exp(-design @ coefficients)
        step = inverse @ (design.T @ (ratios - 1) - ridge * coefficients)
        change = np.abs(design @ step.astype(design.dtype))
        coefficients += step / max(1, change.max() / 2)
        if change.mean() < 1e-3:
            break
    return coefficients


class Pool(NamedTuple):
    """A way to sum over cells, and how many cells the variance so far counts for against them."""

    total: Callable[[Lattice], np.ndarray]
    prior_cells: float


def pooled_ratios(
    pools: Iterable[Pool], cells: Cells, actual: Lattice, expected: Lattice, *controls: Lattice
) -> Lattice:
    """How much larger the `actual` squares are than `expected`, from the widest pool to the finest.

    The `controls` differ from what is expected by chance alone. Each pool is trusted only as far
    as it finds more in the actual squares than in them, so noise leaves the ratios at 1.
    """
    actual, expected, *simulated = (np.where(cells, x, 0) for x in (actual, expected, *controls))
    ratios = np.ones(cells.shape)
    for total, prior_cells in pools:
        count = total(cells.astype(float))
        count *= count > 1e-3  # less is rounding
        usual = total(expected)
        weight = count / np.maximum((count + prior_cells) * usual, _TINY)
        tamed = np.minimum(actual / ratios, _SPIKE * expected)
        found, *others = (weight * (total(own) - usual) for own in (tamed, *simulated))
        # In logs, or calm places would count for less than rough ones.
        scatter, *by_chance = (np.sum(cells * np.log1p(own) ** 2) for own in (found, *others))
        chance = np.mean(by_chance)
        if scatter > chance:
            ratios *= np.maximum(1 + (1 - chance / scatter) * found, _TINY)
    return ratios


def agreed_ratios(
    pools: Iterable[Pool], halves: Sequence[tuple[Cells, Lattice]]
) -> tuple[Lattice, float]:
    """The same from two independent halves of some ratios, whose differences are the control.

    With the ratios comes their mean squared relative error.
    """
    cells = halves[0][0] | halves[1][0]
    ratios = np.ones(cells.shape)
    error = 0.0
    for total, prior_cells in pools:
        first, second = (
            (total(np.where(own, squares / ratios, 0)) + prior_cells)
            / (total(own.astype(float)) + prior_cells)
            for own, squares in halves
        )
        found = np.log((first + second) / 2)
        by_chance = np.log(first / second) ** 2 / 4
        signal = np.sum(cells * (found**2 - by_chance)) / cells.sum()
        if signal > 0:
            # Halves that are far apart point to a pool with few independent cells.
            noise = (by_chance + np.sum(cells * by_chance) / cells.sum()) / 2
            trust = signal / (signal + noise)
            ratios = ratios * np.exp(trust * found)
            ratios *= np.mean([np.mean(squares[own] / ratios[own]) for own, squares in halves])
            error += np.sum(cells * trust * noise) / cells.sum()
    return ratios, error
