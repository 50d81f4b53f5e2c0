"""Products with the orthonormal cosine basis along the last axis, by the FFT.

Padding to twice the length takes half the time of `jax.scipy.fft.dct`, which reorders its input.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float

# With fewer waves a matrix product is as fast. A large prime factor doubles the FFT's time.
_FEWEST_WAVES = 256
_PRODUCT_OF_SMALL_PRIMES = math.factorial(16)


def is_faster(sites: int, rank: int) -> bool:
    """Than a product with the matrix."""
    has_small_factors = _PRODUCT_OF_SMALL_PRIMES % sites == 0
    return rank >= _FEWEST_WAVES * (1 if has_small_factors else 2)


def _phases(sites: int, rank: int, dtype: DTypeLike) -> Float[Array, "2 rank"]:
    """Each wave is centred half a cell before the first site."""
    waves = np.arange(rank)
    angles = np.pi * waves / (2 * sites)
    norms = np.sqrt(np.where(waves, 2, 1) / sites)
    return jnp.asarray(norms * np.stack([np.cos(angles), np.sin(angles)]), dtype)


def project(values: Float[Array, "... sites"], rank: int) -> Float[Array, "... rank"]:
    sites = values.shape[-1]
    cos, sin = _phases(sites, rank, values.dtype)
    spectrum = jnp.fft.rfft(values, 2 * sites)[..., :rank]
    return cos * spectrum.real + sin * spectrum.imag


def expand(factors: Float[Array, "... rank"], sites: int) -> Float[Array, "... sites"]:
    # The inverse FFT counts every wave but the constant twice, and divides by its length.
    cos, sin = sites * _phases(sites, factors.shape[-1], factors.dtype).at[:, 0].multiply(2)
    return jnp.fft.irfft(lax.complex(cos * factors, sin * factors), 2 * sites)[..., :sites]
