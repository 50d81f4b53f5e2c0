"""A multilevel approximation of the conditional covariance of the missing cells.

A cell at distance L from the data is free to vary in waves shorter than L and no longer. So
level j is the covariance with its spectrum capped at the variance of a wave of length Lⱼ,

    (Q + I / capⱼ)⁻¹ = capⱼ I - capⱼ² (Σ + capⱼ I)⁻¹,

which is one more Kalman solve, and it acts only where its taper says the gap is that deep.
Coarse levels need only the first few factors, and all levels share one pass of the filter.

A hole that is wide and also lasts is free in waves that are slow both ways, whose variance can be
a hundred times greater. It gets further levels, with a cap for each factor.

A site that was never observed is also free in its level, however small the cap, and gets a term
for that. Without it the solver would not see that the level is wrong.
"""

import dataclasses
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .covariance import Covariance, Field, Precision
from .factors import Factors
from .gaps import Gaps, lasting_lengths, level_lengths
from .kalman import KalmanProcess
from .loadings import Loadings
from .pytree import cast, pytree
from .trend import Detrended

# In cells. The precision of such a wave stands for the diagonal of the whole precision.
_SHORTEST_WAVE = 0.4
# Most of a level's waves have far less variance than its cap, so a weight holds them less.
_GRIP = 0.15
# When a whole network is out, these first factors hold the waves that other levels miss.
_SHARED_WAVES = 8
# Lasting levels overlap each other and the rest, so each takes only this share of its variance.
_LASTING_SHARE = 0.4


@pytree
class Preconditioner:
    loadings: tuple[Loadings, ...]
    weights: tuple[Field, ...]
    caps: Float[Array, "*#factors"]
    factors: Factors
    floor: Float[Array, ""]
    level_caps: Float[Array, " levels"]
    least_variance: Float[Array, ""]
    site_levels: Field | None
    diagonal: Field | None = None

    def held_by(self, weight: Field, scale: Array) -> "Preconditioner":
        """For the precision plus a diagonal `weight`, which hands a cell over from each level."""
        stiffness = (weight * scale**2).astype(jnp.float32)
        freedom = [1 / (1 + _GRIP * cap * stiffness) for cap in self.level_caps]
        weights = tuple(old * jnp.sqrt(f) for old, f in zip(self.weights, freedom, strict=True))
        own = (1 - freedom[0]) * self.weights[0] ** 2 / (1 / self.least_variance + stiffness)
        return dataclasses.replace(self, weights=weights, diagonal=own)

    def for_site_levels(self, residual: Field) -> Field | float:
        if self.site_levels is None:
            return 0.0
        return self.site_levels * jnp.sum(self.site_levels * residual, 0)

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


def _wave_variances(precision: Precision, shape: tuple[int, ...], lengths: np.ndarray) -> Array:
    """The inverse of the precision's Rayleigh quotient on a wave of each length."""
    (steps, *sites), ranks = shape, precision.loadings.ranks
    wavenumbers = 1 / (lengths * math.sqrt(max(len(sites), 2)))
    indices = np.round(np.outer(sites, wavenumbers) / np.pi).astype(int)
    chosen = np.ravel_multi_index(tuple(indices), ranks, mode="clip")

    def pick(leaf: Array) -> Array:
        if leaf.ndim == 0:
            return leaf
        lead = leaf.shape[: leaf.ndim - len(ranks)]
        return jnp.broadcast_to(leaf, lead + ranks).reshape(*lead, -1)[..., chosen]

    factors = precision.factors
    waves = jax.tree.map(pick, factors.factors if isinstance(factors, Detrended) else factors)
    # The holes in a stack of images are unrelated, so there the wave is fast along the stack.
    frequencies = wavenumbers if len(sites) == 1 else np.full_like(wavenumbers, np.pi / 2)
    probe = jnp.asarray(np.cos(np.outer(np.arange(steps), frequencies)), precision.scale.dtype)
    return jnp.sum(probe**2, 0) / jnp.sum(waves.whiten(probe) ** 2, 0)


def _wave_costs(precision: Precision, wave: Float[Array, " steps"]) -> Float[Array, "*factors"]:
    """Each factor's quadratic form of one wave along the steps."""
    ones = jnp.ones(precision.loadings.ranks, precision.scale.dtype)
    return jnp.sum(precision.factors.whiten(jnp.tensordot(wave, ones, 0)) ** 2, 0)


def _variances_by_site(precision: Precision, shape: tuple[int, ...], lengths: np.ndarray) -> Array:
    """As `_wave_variances`, for a wave at one site, which spreads over every factor."""

    def variance(wave: Array) -> Array:
        return jnp.sum(wave**2) / jnp.mean(_wave_costs(precision, wave))

    waves = jnp.cos(jnp.outer(1 / lengths, jnp.arange(shape[0])).astype(precision.scale.dtype))
    return lax.map(variance, waves)


def _leading(loadings: Loadings, length: float) -> Loadings:
    return loadings.leading([int(2 * n / (np.pi * length)) + 2 for n in loadings.sites])


def _lasting_levels(precision: Precision, gaps: Gaps) -> tuple[list[Loadings], list[Array]]:
    """The loadings of each level, and the variance of its slow wave in each of their factors."""
    loadings, shape, dtype = precision.loadings, gaps.missing.shape, precision.scale.dtype
    lengths = np.array(lasting_lengths(shape, gaps.by_site)[: len(gaps.lasting)])
    wavenumbers = 1 / (lengths * (1 if gaps.by_site else math.sqrt(len(shape))))

    def variances(wave: Array) -> Array:
        return jnp.sum(wave**2) / _wave_costs(precision, wave)

    waves = jnp.asarray(np.cos(np.outer(wavenumbers, np.arange(shape[0]))), dtype)
    levels, caps = [], []
    for i, slow in enumerate(lax.map(variances, waves) if len(waves) else ()):
        if gaps.by_site:
            levels.append(loadings.leading([_SHARED_WAVES] * len(loadings.sites)))
        else:
            levels.append(_leading(loadings, lengths[i]))
            index = np.round(np.multiply(loadings.sites, wavenumbers[i] / np.pi)).astype(int)
            slow = jnp.minimum(slow, slow[tuple(np.minimum(index, np.subtract(slow.shape, 1)))])
        caps.append(slow[tuple(map(slice, levels[-1].ranks))])
    return levels, caps


def _site_levels(precision: Precision, gaps: Gaps, unseen: Array) -> Field:
    """At each unseen site, a constant whose cost under the precision is 1."""
    loadings, steps = precision.loadings, len(gaps.missing)
    ones = jnp.ones((steps, *loadings.ranks), precision.scale.dtype)
    cost = loadings.expand_variances(jnp.sum(precision.factors.whiten(ones) ** 2, 0))
    if not loadings.full_rank:
        outside = jnp.sum(
            precision.complement.whiten(ones[(slice(None), *[slice(1)] * len(loadings.ranks))]) ** 2
        )
        cost += outside * (1 - loadings.expand_variances(ones[0]))
    return jnp.where(
        jnp.logical_and(gaps.missing, unseen) & (cost > 0), precision.scale / jnp.sqrt(cost), 0
    )


def build_preconditioner(
    covariance: Covariance, precision: Precision, gaps: Gaps
) -> Preconditioner:
    """In float32, which is all the accuracy that a preconditioner needs."""
    loadings, process, noise = covariance.loadings, covariance.process, covariance.noise_variance
    levels, weights, shape = [loadings], [gaps.missing, *gaps.tapers], loadings.ranks
    if isinstance(process, KalmanProcess):
        lengths = np.array(level_lengths(covariance.shape, gaps.by_site)[: len(weights)])
        levels += [loadings if gaps.by_site else _leading(loadings, n) for n in lengths[1:]]
        measure = _variances_by_site if gaps.by_site else _wave_variances
        variances = measure(precision, covariance.shape, np.append(lengths, _SHORTEST_WAVE))
        caps, level_caps, least = variances[:-1], variances[:-1], variances[-1]
        lasting, lasting_caps = _lasting_levels(precision, gaps)
        if len(levels + lasting) > 1:
            sizes = [math.prod(level.ranks) for level in levels]
            caps = caps[np.repeat(np.arange(len(levels)), sizes)]
            caps = jnp.concatenate([caps, *map(jnp.ravel, lasting_caps)])
            level_caps = jnp.append(level_caps, jnp.array([own.max() for own in lasting_caps]))
            levels, weights = levels + lasting, [*weights, *(_LASTING_SHARE**0.5 * gaps.lasting)]
            numbers = np.arange(math.prod(shape)).reshape(shape)
            chosen = [numbers[tuple(map(slice, level.ranks))].ravel() for level in levels]
            process = _select(process, np.concatenate(chosen))
            shape = process.shape
    else:
        probe = jax.random.normal(jax.random.key(0), (len(covariance.inputs), *shape), noise.dtype)
        least = 1 / jnp.mean(process.with_noise(noise).whiten(probe) ** 2)
        caps, level_caps = 4 * least, 4 * least[None]
    preconditioner = Preconditioner(
        tuple(levels),
        tuple(covariance.scale * weight for weight in weights[: len(levels)]),
        caps,
        covariance.detrend(process.with_noise(noise + caps), shape),
        noise * (not loadings.full_rank),
        level_caps,
        least,
        None if gaps.unseen is None else _site_levels(precision, gaps, gaps.unseen),
    )
    return cast(preconditioner, jnp.float32)
