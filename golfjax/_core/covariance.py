"""The covariance of a GOLF process on a complete lattice."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .dense import DenseProcess
from .factors import LOG_TWO_PI, Factors, Inputs, PerFactor, Process, Series
from .kalman import KalmanProcess
from .kernels import Kernel, kernel_diagonal
from .links import Links
from .loadings import Loadings
from .points import Points
from .pytree import pytree, static
from .scans import prefers_parallel
from .trend import Detrended, WhiteNoise

Field = Float[Array, "steps *sites"]
Scalar = Float[Array, ""]

NO_DENSITY = (
    "With a noise_variance of 0 and fewer factors than sites, the data have no density. Give the "
    "process some noise, or every observation an error."
)


def through_factors(
    loadings: Loadings,
    inside: Callable[[Series], Series],
    outside: Callable[[Array], Array],
    field: Field,
) -> Field:
    """Apply one map to the factors and another, alike for every site, to the complement."""
    factors = loadings.project(field)
    if loadings.full_rank:
        return loadings.expand(inside(factors))
    return loadings.expand(inside(factors) - outside(factors)) + outside(field)


class Outline(NamedTuple):
    """The sizes that decide what a covariance costs. The `order` of a factor's state is 0 if it
    needs dense algebra, and `terms` are those of each site's trend."""

    shape: tuple[int, ...]
    ranks: tuple[int, ...]
    order: int
    terms: int = 0
    has_links: bool = False
    is_noiseless: bool = False
    is_toeplitz: bool = False  # a stationary kernel, at even steps


@pytree
class Precision:
    """The inverse of a `Covariance`, factorised once for many products."""

    loadings: Loadings
    factors: Factors
    complement: Factors
    scale: Float[Array, "#steps *#sites"]
    links: Links | None

    def innovations(self, residual: Field) -> Series:
        return self.factors.whiten(self.loadings.project(residual / self.scale))

    def solve_factors(self, values: Series) -> Series:
        if self.links is None:
            return self.factors.solve(values)
        return self.factors.whiten_transpose(self.links.solve(self.factors.whiten(values)))

    def multiply(self, field: Field) -> Field:
        solves = self.solve_factors, self.complement.solve
        return through_factors(self.loadings, *solves, field / self.scale) / self.scale

    def score(self, field: Field, white: Field) -> Field:
        """w - Q field, where w is a draw from N(0, Q) if `white` is standard normal.

        With Q = R'R that is R'(white - R field), which costs no more than one product.
        """
        loadings = self.loadings
        links = self.links
        field = field / self.scale
        factors = loadings.project(field)
        shocks = white if loadings.full_rank else loadings.project(white)
        innovations = self.factors.whiten(factors)
        if links is None:
            inside = self.factors.whiten_transpose(shocks - innovations)
        else:
            misfit = shocks - links.whiten(innovations)
            inside = self.factors.whiten_transpose(links.whiten_transpose(misfit))
        if loadings.full_rank:
            return loadings.expand(inside) / self.scale

        def outside(values: Array, shocks: Array) -> Array:
            return self.complement.whiten_transpose(shocks - self.complement.whiten(values))

        inside -= outside(factors, shocks)
        return (loadings.expand(inside) + outside(field, white)) / self.scale


@pytree
class Covariance:
    """Of scale * (loadings @ factors + noise + per-site trend in `trend_basis`).

    `links` change the law of factors and noise together. The density, draws and products follow
    them. The variances, and whatever tells the factors from the noise, do not.
    """

    loadings: Loadings
    kernel: Kernel
    inputs: Points
    noise_variance: Scalar
    scale: Float[Array, "#steps *#sites"]
    trend_basis: Float[Array, "steps terms"] | None = None
    links: Links | None = None
    parallel: bool | None = static(default=None)
    is_noiseless: bool = static(default=False)  # as far as is known before tracing

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.inputs), *self.loadings.sites)

    @property
    def terms(self) -> int:
        return 0 if self.trend_basis is None else self.trend_basis.shape[1]

    @property
    def has_state_space(self) -> bool:
        return self.inputs.ordered and self.kernel.has_state_space

    def outline(self) -> Outline:
        order = self.kernel.order if self.has_state_space else 0
        has_links = self.links is not None
        is_toeplitz = self.inputs.regular and self.kernel.is_stationary
        ranks = self.loadings.ranks
        return Outline(
            self.shape, ranks, order, self.terms, has_links, self.is_noiseless, is_toeplitz
        )

    def unpadded(self) -> "Covariance":
        """With any steps that pad the shape as ordinary ones."""
        return dataclasses.replace(self, inputs=dataclasses.replace(self.inputs, present=None))

    @property
    def process(self) -> Process:
        ranks = self.loadings.ranks
        parallel = self.parallel
        if not self.has_state_space:
            return DenseProcess(self.kernel, self.inputs, ranks)
        if parallel is None:
            parallel = prefers_parallel(len(self.inputs), math.prod(ranks))
        return KalmanProcess(self.kernel, self.inputs, ranks, parallel)

    def detrend(self, factors: Factors, shape: tuple[int, ...]) -> Factors:
        if self.trend_basis is None:
            return factors
        return Detrended.of(factors, self.trend_basis, shape)

    def _factors(self) -> Factors:
        return self.detrend(self.process.with_noise(self.noise_variance), self.loadings.ranks)

    def _complement(self) -> Factors:
        return self.detrend(WhiteNoise(self.noise_variance), (1,) * len(self.loadings.sites))

    @jax.jit
    def precision(self) -> Precision:
        return Precision(self.loadings, self._factors(), self._complement(), self.scale, self.links)

    @jax.jit
    def factor_log_densities(self, residual: Field) -> PerFactor:
        """The terms of the log density that depend on each factor's kernel."""
        factors = self.loadings.project(residual / self.scale)
        if self.trend_basis is None:
            return self.process.log_density(factors, self.noise_variance)
        return self._factors().log_density(factors)

    def _complement_squares(self, residual: Field) -> Scalar:
        if self.loadings.full_rank:
            return jnp.zeros((), residual.dtype)
        field = residual / self.scale
        # Subtracting fields keeps the digits that subtracting two sums of squares would lose.
        rest = field - self.loadings.expand(self.loadings.project(field))
        return jnp.sum(self._complement().whiten(rest) ** 2)

    @jax.jit
    def log_density(self, residual: Field) -> Scalar:
        """Equation (4) of Gu and Li, without forming the complement of the loadings."""
        if self.is_noiseless and not self.loadings.full_rank:
            raise ValueError(NO_DENSITY)
        if self.links is None:
            total = jnp.sum(self.factor_log_densities(residual))
        else:
            precision = self.precision()
            links = self.links
            white = links.whiten(precision.innovations(residual))
            determinants = jnp.sum(precision.factors.log_determinant()) + links.log_determinant()
            total = -(jnp.sum(white**2 + LOG_TWO_PI) + determinants) / 2
        total -= jnp.mean(jnp.log(self.scale)) * residual.size
        if self.loadings.full_rank:
            return total
        per_site = (len(residual) - self.terms) * (jnp.log(self.noise_variance) + LOG_TWO_PI)
        if self.trend_basis is not None:
            gram = jnp.matmul(self.trend_basis.T, self.trend_basis, precision="highest")
            per_site += jnp.linalg.slogdet(gram)[1]
        spare = math.prod(self.loadings.sites) - math.prod(self.loadings.ranks)
        return total - (spare * per_site + self._complement_squares(residual)) / 2

    @jax.jit
    def sum_of_squares(self, residual: Field) -> Scalar:
        """residual' precision residual"""
        white = self._factors().whiten(self.loadings.project(residual / self.scale))
        return jnp.sum(white**2) + self._complement_squares(residual)

    @jax.jit
    def colour(self, white: Field) -> Field:
        """A square root of the covariance, whatever the loadings' signs. No trend is added."""
        factors = self.process.with_noise(self.noise_variance)
        sd = jnp.sqrt(self.noise_variance)

        def inside(values: Series) -> Series:
            return factors.colour(self.links.colour(values) if self.links else values)

        return self.scale * through_factors(self.loadings, inside, sd.__mul__, white)

    @jax.jit
    def multiply(self, field: Field) -> Field:
        """Without the trend, whose variance has no bound."""
        if self.links is not None:
            transpose = jax.vjp(self.colour, field)[1]  # JAX 0.8 cannot `linear_transpose` a scan
            [white] = transpose(field)
            return self.colour(white)
        field = field * self.scale
        signal = self.loadings.expand(self.process.multiply(self.loadings.project(field)))
        return self.scale * (signal + self.noise_variance * field)

    @jax.jit
    def precision_diagonal(self) -> Field:
        """Without links."""
        loadings = self.loadings
        noise = self.noise_variance
        inside = self.process.precision_diagonal(noise)
        outside = jnp.broadcast_to(1 / noise, (len(inside), *[1] * len(loadings.sites)))
        if self.trend_basis is not None:
            inside, outside = (
                own - detrended.lost_precisions()  # type: ignore[attr-defined]
                for own, detrended in [(inside, self._factors()), (outside, self._complement())]
            )
        if loadings.full_rank:
            return loadings.expand_variances(inside) / self.scale**2
        return (loadings.expand_variances(inside - outside) + outside) / self.scale**2

    def factor_variances(self, new: Inputs | None = None) -> Float[Array, "#steps *ranks"]:
        points = self.inputs.values if new is None else new
        ranks = self.loadings.ranks
        variances = kernel_diagonal(self.kernel, points, self.inputs.start, len(ranks))
        return jnp.broadcast_to(variances, (len(variances), *ranks))

    def refuse_links(self, what: str) -> None:
        if self.links is not None:
            raise ValueError(
                f"A process with learned links has no {what}. Use draws on its own lattice, with "
                "NaN where you want predictions, or build the model without `links`."
            )

    def variance(self) -> Field:
        self.refuse_links("formula for its variance")
        signal = self.loadings.expand_variances(self.factor_variances())
        return jnp.broadcast_to(self.scale**2 * (signal + self.noise_variance), self.shape)

    @jax.jit
    def trend_coefficients(
        self, residual: Field, key: PRNGKeyArray | None
    ) -> Float[Array, "terms *sites"]:
        """A draw given a complete field (Theorem 1.2 of Gu and Li), or with no key the mean."""
        factors = self._factors()
        complement = self._complement()
        assert isinstance(factors, Detrended) and isinstance(complement, Detrended)
        field = residual / self.scale
        white = jnp.zeros((self.terms, *self.loadings.sites))
        white = white if key is None else jax.random.normal(key, white.shape)
        white = white.astype(field.dtype)
        projected = self.loadings.project(field), self.loadings.project(white)
        inside = factors.coefficients(*projected) - complement.coefficients(*projected)
        return self.loadings.expand(inside) + complement.coefficients(field, white)
