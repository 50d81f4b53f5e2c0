"""Relations that every whole row of several variables obeys: a fixed sum, or an order."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import log_ndtr

from ..judge import price

Rows = Float[np.ndarray, "rows variables"]
Column = Float[np.ndarray, " rows"]

_SINGLE_PRECISION = 1e-6


class FixedSum(NamedTuple):
    """The variables at these places, times their signs, add up to the total."""

    places: Int[np.ndarray, " terms"]
    signs: Float[np.ndarray, " terms"]
    total: float


class Order(NamedTuple):
    """The variable at one place is never above that at the other."""

    low: int
    high: int


class Relations(NamedTuple):
    sums: tuple[FixedSum, ...] = ()
    orders: tuple[Order, ...] = ()


def _resolution(column: Column) -> float:
    distinct = np.unique(column)
    return max(np.diff(distinct).min(initial=np.inf), _SINGLE_PRECISION * np.abs(distinct).max())


def _as_sum(rows: Rows, weights: Float[np.ndarray, " variables"]) -> FixedSum | None:
    """If it holds to within rounding, and by far more than the variables' own changes explain."""
    places = np.flatnonzero(weights)
    if len(places) < 2 or np.abs(weights).max() > 1:
        return None
    terms = rows[:, places]
    totals = terms @ weights[places]
    if np.ptp(totals) > sum(map(_resolution, terms.T)) * (1 + _SINGLE_PRECISION):
        return None
    changes = np.diff(terms, axis=0)
    is_moving = changes.any(1)
    least = np.sqrt(np.mean(changes**2, 0)).min()
    left = max(np.sqrt(np.mean(np.diff(totals) ** 2)), _SINGLE_PRECISION * least)
    gain = (is_moving.sum() - len(places)) * np.log(least / left)
    if not gain > price(len(places), rows.shape[1]):
        return None
    return FixedSum(places, weights[places], float(np.median(totals)))


def _sums(rows: Rows) -> list[FixedSum]:
    """Each variable is regressed on the earlier ones that are free."""
    rows = np.where(np.isnan(rows).all(0), 0, rows)
    rows = rows[~np.isnan(rows).any(1)]
    if len(rows) <= rows.shape[1]:
        return []
    covariance = np.cov(rows.T)
    free: list[int] = []
    sums = []
    for place in np.flatnonzero(np.ptp(rows, axis=0)).tolist():
        weights = np.zeros(rows.shape[1])
        weights[place] = 1
        slopes = np.linalg.lstsq(covariance[np.ix_(free, free)], covariance[free, place])[0]
        weights[free] = -np.round(slopes)
        if found := _as_sum(rows, weights):
            sums.append(found)
        else:
            free.append(place)
    return sums


def _gain_of_order(spans: Column) -> float:
    """How unlikely it is that a normal autoregression like them would never fall below zero."""
    before = np.column_stack([np.ones(len(spans) - 1), spans[:-1]])
    expected = before @ np.linalg.lstsq(before, spans[1:])[0]
    sd = np.std(spans[1:] - expected)
    return -float(np.sum(log_ndtr(expected / sd))) if sd > 0 else 0.0


def _orders(rows: Rows) -> list[Order]:
    """A low variable that a floor of its own keeps under the other is no news."""
    count = rows.shape[1]
    orders = []
    for low in range(count):
        for high in np.flatnonzero(~(rows < rows[:, [low]]).any(0)).tolist():
            pair = rows[:, [low, high]]
            pair = pair[~np.isnan(pair).any(1)]
            if low == high or len(pair) < 3 or pair[:, 0].max() <= pair[:, 1].min():
                continue
            if _gain_of_order(pair[:, 1] - pair[:, 0]) > price(1, count * (count - 1) / 2):
                orders.append(Order(low, high))
    return orders


def find_relations(rows: Rows) -> Relations:
    """Rows come in order, with NaN in their gaps. Within a sum, the sum says more than an order."""
    sums = _sums(rows)
    summed = {place for own in sums for place in own.places}
    orders = [order for order in _orders(rows) if not summed.intersection(order)]
    return Relations(tuple(sums), tuple(orders))
