"""Which readings are near a group of places."""

import math

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree

from .model import Parameters, Places

Points = Float[np.ndarray, "points dimensions"]
Groups = Int[np.ndarray, "groups size"]

_PROBES = 4


def points_of(places: Places, speed: float) -> Points:
    """The centres, with time as a distance."""
    return np.column_stack([np.mean(places.space, 1), speed * places.time])


def speeds(parameters: Parameters, has_time: bool) -> list[float]:
    """Each component weighs time against space in its own way."""
    ratios = np.exp(np.subtract(parameters.log_ranges, parameters.log_durations))
    return ratios.tolist() if has_time else [0.0]


def compact_groups(points: Points, size: int) -> Groups:
    """By halving the longest side. The last group is filled up with copies."""
    order = np.arange(len(points))
    pending = [(0, len(points))] if size > 1 else []
    while pending:
        start, stop = pending.pop()
        if stop - start > size:
            own = order[start:stop]
            half = size * math.ceil(len(own) / size / 2)
            along = points[own, np.ptp(points[own], axis=0).argmax()]
            order[start:stop] = own[np.argpartition(along, half)]
            pending += [(start, start + half), (start + half, stop)]
    return np.pad(order, (0, -len(order) % size), "edge").reshape(-1, size)


def _first_distinct(rows: Groups, count: int) -> tuple[Groups, Bool[np.ndarray, "groups count"]]:
    """With whether each is one. Negative entries are none."""
    order = np.argsort(rows, 1, kind="stable")
    is_first = np.diff(np.take_along_axis(rows, order, 1), prepend=-1) > 0
    is_new = np.empty_like(is_first)
    np.put_along_axis(is_new, order, is_first, 1)
    chosen = np.argsort(~is_new, 1, kind="stable")[:, :count]
    return np.take_along_axis(rows, chosen, 1), np.take_along_axis(is_new, chosen, 1)


class Neighbours:
    """Every source and every speed gets its turn, so that none crowds out the others."""

    def __init__(self, readings: Places, speeds: list[float]) -> None:
        sources = [np.flatnonzero(readings.source == own) for own in np.unique(readings.source)]
        self._total = len(readings.time)
        self._trees = [
            (speed, members, KDTree(points_of(readings.take(members), speed)))
            for speed in speeds
            for members in sources
        ]

    def near(
        self, places: Places, groups: Groups, count: int, apart: np.ndarray | None = None
    ) -> tuple[Groups, Bool[np.ndarray, "groups count"]]:
        """The places may be the readings themselves, each in a group of its own.

        They then have no neighbour with their own number in `apart`.
        """
        probes = groups[:, :: math.ceil(groups.shape[1] / _PROBES)]
        lists = []
        for speed, members, tree in self._trees:
            found = tree.query(points_of(places.take(probes.ravel()), speed), range(1, count + 1))[
                1
            ]
            lists.append(np.append(members, -1)[found].reshape(*probes.shape, count))
        by_rank = np.concatenate(lists, 1).mT.reshape(len(groups), -1)
        if apart is not None:
            by_rank = np.where(apart[by_rank] == apart[groups], -1, by_rank)
        return _first_distinct(by_rank, min(count, self._total))
