"""Per-site trends along the Kalman axis, integrated out under a flat prior."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .factors import LOG_TWO_PI, Factors, PerFactor, Series
from .pytree import pytree


def check_columns(name: str, basis: Float[np.ndarray, "rows terms"]) -> None:
    if not np.isfinite(basis).all():
        raise ValueError(f"The {name} holds NaN or infinity. Fill it or drop that term.")
    pivots = np.zeros(basis.shape[1])
    pivots[: min(basis.shape)] = np.abs(np.diagonal(np.linalg.qr(basis, "r")))
    dependent = np.flatnonzero(pivots <= 1e-7 * np.linalg.norm(basis, axis=0))
    if dependent.size:
        raise ValueError(
            f"The {name} is rank-deficient: column {dependent[0]} is zero or a combination of "
            "the columns before it. Drop that column."
        )


def check_each(
    term: str, owner: str, basis: np.ndarray, seen: np.ndarray, owners: tuple[int, ...]
) -> None:
    """Each row of `seen` must determine its own coefficients on `basis`."""
    basis = np.linalg.qr(basis)[0]
    grams = np.tensordot(seen, basis[:, :, None] * basis[:, None, :], 1)
    undetermined = np.flatnonzero(np.linalg.eigvalsh(grams)[:, 0] < 1e-13)
    if undetermined.size:
        index = tuple(map(int, np.unravel_index(undetermined[0], owners)))
        raise ValueError(
            f"The {term} coefficients of {owner} {index} are not determined by its "
            f"{seen[undetermined[0]].sum()} observations ({undetermined.size} {owner}s are like "
            "this). Use fewer trend terms, or none."
        )


@pytree
class Detrended(Factors):
    """The limit of `factors` plus a trend of unbounded variance: whitening projects it out.

    `directions` and `triangle` are the QR factors of each factor's whitened basis.
    """

    factors: Factors
    directions: tuple[Series, ...]
    triangle: tuple[tuple[PerFactor, ...], ...]

    @classmethod
    def of(
        cls, factors: Factors, basis: Float[Array, "steps terms"], shape: tuple[int, ...]
    ) -> "Detrended":
        columns = jnp.tensordot(basis.T, jnp.ones(shape, basis.dtype), 0)
        directions: list[Series] = []
        triangle = []
        for column in jax.lax.map(factors.whiten, columns):
            overlaps = []
            for direction in directions:
                overlaps.append(jnp.sum(direction * column, 0))
                column = column - overlaps[-1] * direction
            length = jnp.linalg.vector_norm(column, axis=0)
            directions.append(column / length)
            triangle.append((*overlaps, length))
        return cls(factors, tuple(directions), tuple(triangle))

    def _remove(self, white: Series) -> Series:
        if self.directions[0][0].size == 1:
            # One basis serves every site, and XLA is far quicker at products than at these sums.
            basis = jnp.stack([direction.ravel() for direction in self.directions])
            weights = jnp.tensordot(basis, white, 1, precision="highest")
            return white - jnp.tensordot(basis.T, weights, 1, precision="highest")
        for direction in self.directions:
            white = white - direction * jnp.sum(direction * white, 0)
        return white

    def log_determinant(self) -> PerFactor:
        information = sum(2 * jnp.log(column[-1]) - LOG_TWO_PI for column in self.triangle)
        return self.factors.log_determinant() + information

    def whiten(self, values: Series) -> Series:
        return self._remove(self.factors.whiten(values))

    def whiten_transpose(self, values: Series) -> Series:
        return self.factors.whiten_transpose(self._remove(values))

    def solve(self, values: Series) -> Series:
        return self.factors.whiten_transpose(self.whiten(values))

    def lost_precisions(self) -> Series:
        """What the trend takes from the diagonal of each factor's precision."""
        return sum(self.factors.whiten_transpose(own) ** 2 for own in self.directions)  # type: ignore[return-value]

    def coefficients(
        self, values: Series, white: Float[Array, "terms *factors"]
    ) -> Float[Array, "terms *factors"]:
        """The generalised least-squares fit, plus its error for standard normal `white`."""
        whitened = self.factors.whiten(values)
        targets = [
            jnp.sum(d * whitened, 0) + w for d, w in zip(self.directions, white, strict=True)
        ]
        for j, column in reversed(list(enumerate(self.triangle))):
            targets[j] = targets[j] / column[j]
            for i in range(j):
                targets[i] = targets[i] - column[i] * targets[j]
        return jnp.stack(targets)


@pytree
class WhiteNoise(Factors):
    """What is left of a field outside the span of its loadings."""

    variance: Float[Array, ""]

    def whiten(self, values: Series) -> Series:
        return values / jnp.sqrt(self.variance)

    whiten_transpose = whiten
