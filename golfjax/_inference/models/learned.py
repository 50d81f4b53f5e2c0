"""Links on the host: one draw of them, their mean over many, and their use on other data."""

import dataclasses
import math

import numpy as np
from jaxtyping import Float, Inexact, Int
from scipy.ndimage import median_filter

from ..._core.links import Links, make_links


def _lower_roots(covariances: np.ndarray) -> np.ndarray:
    """The lower triangular R for which R'R is the inverse of each."""
    return np.tril(np.linalg.inv(np.linalg.cholesky(covariances)))


@dataclasses.dataclass(frozen=True)
class Learned:
    """What goes with what, as found by `learn_links`. `axes` count from the steps, which are 0."""

    roots: Inexact[np.ndarray, "bands size size"]
    weights: Float[np.ndarray, " columns"]
    bands: Int[np.ndarray, " columns"]
    axes: tuple[int, ...]
    steps: int

    @property
    def are_among_dates(self) -> bool:
        return self.axes == (0,)

    def links(self) -> Links:
        return make_links(self.roots, self.weights, self.bands, self.axes, self.steps)

    def suits(self, shape: tuple[int, ...]) -> bool:
        """Whether factors of this shape have as many columns, and of the same size."""
        lengths = shape if self.are_among_dates else (shape[0] // 2 + 1, *shape[1:])
        size = math.prod(n for axis, n in enumerate(lengths) if axis in self.axes)
        return (shape[0], size, math.prod(lengths)) == (
            self.steps,
            self.roots.shape[1],
            size * len(self.bands),
        )

    def transposed(self, ranks: tuple[int, ...], order: tuple[int, ...]) -> "Learned":
        """For factors whose site axes come in this order."""
        lengths = (self.steps if self.are_among_dates else self.steps // 2 + 1, *ranks)
        moved = (0, *(1 + axis for axis in order))

        def renumbered(is_linked: bool) -> np.ndarray:
            shape = [n if (i in self.axes) == is_linked else 1 for i, n in enumerate(lengths)]
            return np.arange(math.prod(shape)).reshape(shape).transpose(moved).ravel()

        roots = self.roots[..., renumbered(True)]
        columns = renumbered(False)
        axes = tuple(sorted(map(moved.index, self.axes)))
        roots = _lower_roots(np.linalg.inv(roots.conj().mT @ roots))
        return Learned(roots, self.weights[columns], self.bands[columns], axes, self.steps)

    def for_other_steps(self, steps: int) -> "Learned | None":
        """Links among sites hold at other times, and those among dates do not.

        Nor do the bands that fits before format 4 have for single harmonics.
        """
        if self.are_among_dates:
            return None
        old = median_filter(self.bands.reshape(self.steps // 2 + 1, -1), (9, 1), mode="mirror")
        turns = np.arange(steps // 2 + 1)
        nearest = np.clip(np.round(turns * self.steps / steps).astype(int), 1, len(old) - 2)
        bands = (old[nearest] * (2 * turns % steps != 0)[:, None]).ravel()
        return Learned(self.roots, np.ones(len(bands)), bands, self.axes, steps)


class MeanLinks:
    """The running mean of some draws: of covariances among sites, and of precisions among dates.

    Each predicts held-out cells better than the other would.
    """

    def __init__(self) -> None:
        self._last: Learned | None = None
        self._count = 0
        self._power = -1
        self._matrices = np.zeros(())
        self._scales = np.zeros(())

    def add(self, learned: Learned | None) -> None:
        if learned is None or learned is self._last:
            return
        self._last = learned
        self._count = self._count + 1
        self._power = 1 if learned.are_among_dates else -1
        precisions = learned.roots.conj().mT @ learned.roots
        self._matrices = self._matrices + np.linalg.matrix_power(precisions, self._power)
        self._scales = self._scales + learned.weights ** (2.0 * self._power)

    def result(self) -> Learned | None:
        if self._last is None:
            return None
        covariances = np.linalg.matrix_power(self._matrices / self._count, -self._power)
        weights = (self._scales / self._count) ** (self._power / 2)
        return dataclasses.replace(self._last, roots=_lower_roots(covariances), weights=weights)
