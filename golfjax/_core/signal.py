"""The factors and the per-site trend under the noise of a complete field."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .covariance import Covariance, Field
from .factors import Inputs, Series
from .loadings import Loadings
from .new_sites import Remainder
from .pytree import pytree


@pytree
class Target:
    """Where to predict. Without `inputs` it is the lattice of the data."""

    inputs: Inputs | None
    mean: Float[Array, "#new *#sites"]
    scale: Float[Array, "#new *#sites"]
    trend_basis: Float[Array, "new terms"] | None
    loadings: Loadings
    remainder: Remainder | None = None


@jax.jit
def conditional_factors(
    covariance: Covariance,
    residual: Field,
    trend_key: PRNGKeyArray | None = None,
    factor_key: PRNGKeyArray | None = None,
    new: Inputs | None = None,
) -> tuple[Series, Float[Array, "terms *sites"] | None]:
    """The factors and any per-site trend given a complete field, each at its mean if it has no key.

    A prior draw corrected by one solve has the law of forward filtering, backward sampling.
    """
    field = residual / covariance.scale
    trend = None
    if covariance.trend_basis is not None:
        trend = covariance.trend_coefficients(residual, trend_key)
        field -= jnp.tensordot(covariance.trend_basis, trend, 1, precision="highest")
    process = covariance.process
    noise_variance = covariance.noise_variance
    values = covariance.loadings.project(field)
    surprise = values
    prior = jnp.zeros((), values.dtype)
    if factor_key is not None:
        prior_key, noise_key = jax.random.split(factor_key)
        at_inputs, prior = process.simulate(prior_key, new)
        noise = jnp.sqrt(noise_variance) * jax.random.normal(noise_key, values.shape, values.dtype)
        values = values - noise
        surprise = values - at_inputs
    weights = process.with_noise(noise_variance).solve(surprise)
    if new is None:
        return values - noise_variance * weights, trend
    return prior + process.multiply(weights, new), trend


def assemble(
    covariance: Covariance,
    parts: tuple[Series, Float[Array, "terms *sites"] | None],
    noise_key: PRNGKeyArray | None,
) -> Field:
    """The residual field that these factors and trend make, with fresh noise if given a key."""
    factors, trend = parts
    field = covariance.loadings.expand(factors)
    if covariance.trend_basis is not None and trend is not None:
        field += jnp.tensordot(covariance.trend_basis, trend, 1, precision="highest")
    if noise_key is not None:
        white = jax.random.normal(noise_key, field.shape, field.dtype)
        field += jnp.sqrt(covariance.noise_variance) * white
    return covariance.scale * field
