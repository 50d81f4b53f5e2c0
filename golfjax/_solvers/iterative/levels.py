"""A multilevel approximation of the conditional covariance of the missing cells.

A cell at distance L from the data is free to vary in waves shorter than L and no longer. So
level j is the covariance with its spectrum capped at the variance of a wave of length Lⱼ,

    (Q + I / capⱼ)⁻¹ = capⱼ I - capⱼ² (Σ + capⱼ I)⁻¹,

which is one more Kalman solve, and it acts only where its taper says the gap is that deep.
Coarse levels need only the first few factors, and all levels share one pass of the filter.

A site that was never observed is also free in its mean, however small the cap, and gets a term
for that. Links enter by how they scale each step or site.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._core.covariance import Covariance, Field, Precision
from ..._core.factors import Factors, PerFactor
from ..._core.kalman import KalmanProcess
from ..._core.loadings import Loadings
from ..._core.pytree import cast, pytree
from .gaps import FINEST_LENGTH, Gaps, Level, usual_axes

# In cells. The precision of such a wave stands for the diagonal of the whole precision.
_SHORTEST_WAVE = 0.4
# Most of a level's waves have far less variance than its cap, so a weight holds them less.
_GRIP = 0.15
# When a whole network is out, these first factors hold the waves that other levels miss.
_SHARED_WAVES = 8
# At one site every level keeps all the fast waves, and in full they would count them many times.
_SHARE_BY_SITE = 0.15
# The other levels hold a part of an unseen region's mean already.
_SHARE_OF_LASTING = 0.3


@pytree
class SiteLevels:
    """The covariance of the unseen sites' means over the steps: each alone, and in regions.

    A region's terms are levels again, but of one image, so that they need no filter.
    """

    loadings: Loadings
    cells: Field
    variances: Float[Array, "*sites"]
    tapers: Float[Array, "levels *sites"]
    spectra: Float[Array, "levels *ranks"]

    def apply(self, residual: Field) -> Field:
        total = jnp.sum(self.cells * residual, 0)
        means = self.variances * total
        if len(self.tapers):
            factors = self.spectra * self.loadings.project(self.tapers * total)
            means += jnp.sum(self.tapers * self.loadings.expand(factors), 0)
        return self.cells * means


@pytree
class Preconditioner:
    loadings: tuple[Loadings, ...]
    weights: tuple[Field, ...]
    caps: Float[Array, "*#factors"]
    factors: Factors
    floor: Float[Array, ""]
    level_caps: Float[Array, " levels"]
    least_variance: Float[Array, ""]
    site_levels: SiteLevels | None
    diagonal: Field | None = None

    def held_by(self, weight: Field, scale: Array) -> "Preconditioner":
        """For the precision plus a diagonal `weight`, which hands a cell over from each level."""
        stiffness = (weight * scale**2).astype(jnp.float32)
        freedom = [1 / (1 + _GRIP * cap * stiffness) for cap in self.level_caps]
        weights = tuple(old * jnp.sqrt(f) for old, f in zip(self.weights, freedom, strict=True))
        own = (1 - freedom[0]) * self.weights[0] ** 2 / (1 / self.least_variance + stiffness)
        return dataclasses.replace(self, weights=weights, diagonal=own)

    def scaled_by(self, freedom: Array) -> "Preconditioner":
        weights = tuple(old * freedom.astype(old.dtype) for old in self.weights)
        return dataclasses.replace(self, weights=weights)

    def apply(self, residual: Field) -> Field:
        levels = list(zip(self.loadings, self.weights, strict=True))
        parts = [loadings.project(weight * residual) for loadings, weight in levels]
        joined = _join(parts)
        joined = self.caps * (joined - self.caps * self.factors.solve(joined))
        result = self.floor * self.weights[0] ** 2 * residual
        result += 0 if self.diagonal is None else self.diagonal * residual
        for (loadings, weight), part in zip(levels, _split(joined, parts), strict=True):
            result += weight * loadings.expand(part)
        return result


def _join(parts: Sequence[Array]) -> Array:
    if len(parts) == 1:
        return parts[0]
    return jnp.concatenate([part.reshape(len(part), -1) for part in parts], 1)


def _split(joined: Array, parts: Sequence[Array]) -> list[Array]:
    pieces = jnp.split(joined, np.cumsum([part[0].size for part in parts[:-1]], dtype=int), 1)
    return [piece.reshape(part.shape) for piece, part in zip(pieces, parts, strict=True)]


def _select(process: KalmanProcess, factors: np.ndarray) -> KalmanProcess:
    """The process of the factors with these flat indices."""

    def pick(leaf: Array) -> Array:
        return leaf if leaf.ndim == 0 else jnp.broadcast_to(leaf, process.shape).ravel()[factors]

    kernel = jax.tree.map(pick, process.kernel)
    return KalmanProcess(kernel, process.inputs, factors.shape, process.parallel)


def _frequency(level: Level, by_site: bool) -> float:
    """Of the level's wave along each of its axes, in radians for each cell."""
    return 1 / (level.length * (1 if by_site else math.sqrt(len(level.axes))))


def _wave_costs(precision: Precision, steps: int, frequencies: np.ndarray) -> Array:
    """For each factor, the precision's Rayleigh quotient on a wave along the steps."""
    ones = jnp.ones(precision.loadings.ranks, precision.scale.dtype)
    waves = jnp.cos(jnp.outer(frequencies, jnp.arange(steps)).astype(ones.dtype))

    def cost(wave: Array) -> PerFactor:
        white = precision.factors.whiten(jnp.tensordot(wave, ones, 0))
        return jnp.sum(white**2, 0) / jnp.sum(wave**2)

    return lax.map(cost, waves)


def _factors_of(loadings: Loadings, level: Level, by_site: bool) -> Loadings:
    """Those that are as smooth as the level."""
    if by_site:
        is_shared = len(level.axes) > 1
        return loadings.leading([_SHARED_WAVES] * len(loadings.sites)) if is_shared else loadings
    if level.length <= FINEST_LENGTH:
        return loadings
    return loadings.leading([int(2 * n / (np.pi * level.length)) + 2 for n in loadings.sites])


def _cap(costs: PerFactor, sites: Sequence[int], level: Level, by_site: bool) -> Array:
    """The variance of the level's wave. One at a single site spreads over every factor."""
    if by_site:
        return 1 / (costs.mean() if len(level.axes) == 1 else costs.min())
    index = np.round(np.multiply(sites, _frequency(level, by_site) / np.pi)).astype(int)
    return 1 / costs[tuple(np.minimum(index, np.subtract(costs.shape, 1)))]


def _site_levels(precision: Precision, gaps: Gaps, costs: PerFactor) -> SiteLevels:
    """The `costs` are those of a constant."""
    assert gaps.unseen is not None
    loadings = precision.loadings
    steps = len(gaps.missing)
    cost = steps * loadings.expand_variances(costs)
    if not loadings.full_rank:
        ones = jnp.ones((steps, *[1] * costs.ndim), costs.dtype)
        outside = jnp.sum(precision.complement.whiten(ones) ** 2)
        cost += outside * (1 - loadings.expand_variances(jnp.ones_like(costs)))
    caps = [_cap(costs, loadings.sites, level, gaps.by_site) for level in gaps.lasting]
    spectra = jnp.array([_SHARE_OF_LASTING / (steps * (costs + 1 / cap)) for cap in caps])
    cells = precision.scale * gaps.missing * gaps.unseen[0]
    return SiteLevels(loadings, cells, jnp.where(cost > 0, 1 / cost, 0), gaps.unseen[1:], spectra)


def freedom_under_links(precision: Precision, steps: int) -> Float[Array, "#steps *#sites"]:
    """The spread of each step or site given all the others, beside that of the usual one."""
    links = precision.links
    assert links is not None
    loadings = precision.loadings
    among = links.mean_precision()
    if links.axes == (0,):
        stiffness = jnp.pad(jnp.diagonal(among), (0, steps - links.steps), "edge")
    else:
        rows = functools.reduce(jnp.kron, [loadings.matrices[axis - 1] for axis in links.axes])
        # The links do not reach what the loadings leave out.
        beyond = jnp.matmul(rows, among, precision="highest") - rows
        stiffness = 1 + jnp.sum(beyond * rows, 1)
    logs = jnp.log(stiffness)
    shape = [
        size if axis in links.axes else 1 for axis, size in enumerate((steps, *loadings.sites))
    ]
    return jnp.exp((logs.mean() - logs) / 2).reshape(shape)


def build_preconditioner(
    covariance: Covariance, precision: Precision, gaps: Gaps
) -> Preconditioner:
    """In float32, which is all the accuracy that a preconditioner needs."""
    loadings = covariance.loadings
    process = covariance.process
    noise = covariance.noise_variance
    by_site = gaps.by_site
    usual = usual_axes(gaps.missing.ndim, gaps.by_site)
    levels = [Level(usual, FINEST_LENGTH)]
    if covariance.has_state_space:  # dense algebra is too slow for a pass at each level
        levels += gaps.levels
    waves = [*levels, Level(usual, _SHORTEST_WAVE)]
    # The holes in a stack of images are unrelated, so there a wave is fast along the steps.
    along = [_frequency(wave, by_site) if 0 in wave.axes else np.pi / 2 for wave in waves]
    frequencies, places = np.unique(along + [0.0] * (gaps.unseen is not None), return_inverse=True)
    costs = _wave_costs(precision, len(gaps.missing), frequencies)
    *level_caps, least = (
        _cap(costs[place], loadings.sites, wave, by_site)
        for place, wave in zip(places, waves, strict=False)
    )

    kept = [_factors_of(loadings, level, by_site) for level in levels]
    caps = level_caps[0]
    shape = loadings.ranks
    if isinstance(process, KalmanProcess) and levels[1:]:
        numbers = np.arange(math.prod(shape)).reshape(shape)
        chosen = [numbers[tuple(map(slice, own.ranks))].ravel() for own in kept]
        caps = jnp.concatenate(
            [jnp.full(len(c), cap) for c, cap in zip(chosen, level_caps, strict=True)]
        )
        process = _select(process, np.concatenate(chosen))
        shape = process.shape
    tapers = gaps.tapers * (_SHARE_BY_SITE**0.5 if by_site else 1)
    preconditioner = Preconditioner(
        tuple(kept),
        tuple(covariance.scale * weight for weight in [gaps.missing, *tapers][: len(levels)]),
        caps,
        covariance.detrend(process.with_noise(noise + caps), shape),
        noise * (not loadings.full_rank),
        jnp.stack(level_caps),
        least,
        None if gaps.unseen is None else _site_levels(precision, gaps, costs[0]),
    )
    return cast(preconditioner, jnp.float32)
