"""The law of readings anywhere: Matérn components in space and time, and each source's noise."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import expm
from jaxtyping import Array, ArrayLike, Float, Int

from ..._core.kernels import Matern12, Matern32

# For data of unit variance. It keeps readings that share a place apart.
_NOISE_FLOOR = 1e-6
KERNELS = Matern12, Matern32, Matern12
TWICE_SMOOTHNESS = 1, 3, 1


class Places(NamedTuple):
    """Each is the mean over a few nodes, in units of the readings' extent.

    `errors` are stated ones, as variances. Source 0 is the one that is predicted.
    """

    space: Float[np.ndarray, "*places nodes dimensions"]
    time: Float[np.ndarray, "*places"]
    source: Int[np.ndarray, "*places"]
    errors: Float[np.ndarray, "*places"]
    regressors: Float[np.ndarray, "*places terms"]

    def take(self, index: ArrayLike) -> "Places":
        return Places(*(own[index] for own in self))  # type: ignore[index]


class Parameters(NamedTuple):
    """With no time, there are two components. `grain` is the log of a map that stretches space.

    The variance differs from place to place as a Student's t with these degrees has it.
    """

    log_variances: Float[Array, " components"]
    log_ranges: Float[Array, " components"]
    log_durations: Float[Array, " components"]
    grain: Float[Array, "dimensions dimensions"]
    log_noises: Float[Array, " sources"]
    offsets: Float[Array, " sources"]
    slopes: Float[Array, " terms"]
    log_degrees: Float[Array, ""]

    def stretch(self) -> Float[Array, "dimensions dimensions"]:
        """It keeps volumes."""
        symmetric = (self.grain + self.grain.T) / 2
        return expm(symmetric - jnp.trace(symmetric) / len(symmetric) * jnp.eye(len(symmetric)))

    def stretched(self, places: Places) -> Places:
        return places._replace(space=places.space @ self.stretch())

    def mean(self, places: Places) -> Float[Array, "*places"]:
        return jnp.asarray(self.offsets)[places.source] + places.regressors @ self.slopes

    def noise(self, places: Places) -> Float[Array, "*places"]:
        return _NOISE_FLOOR + jnp.exp(self.log_noises)[places.source] + places.errors

    def covariance(self, a: Places, b: Places, has_time: bool) -> Float[Array, "a b"]:
        """Of places that have been stretched, and without their noise."""
        rows = jnp.transpose(a.space)[:, :, None, :, None]
        columns = jnp.transpose(b.space)[:, None, :, None, :]
        total = jnp.zeros(())
        for number, kernel in enumerate(KERNELS[: len(self.log_variances)]):
            variance = jnp.exp(self.log_variances[number])
            in_space = kernel(jnp.exp(self.log_ranges[number]), variance)
            part = in_space.covariance(rows, columns).mean((0, 1))
            if has_time:
                in_time = kernel(jnp.exp(self.log_durations[number]))
                part *= in_time.covariance(
                    jnp.asarray(a.time)[None, :, None], jnp.asarray(b.time)[None, None]
                )
            total += part
        return total


def first_guess(places: Places, has_time: bool) -> Parameters:
    """The centre of the prior. In time, one component is quick, one slower, and one lasts."""
    count = 3 if has_time else 2
    dimensions = places.space.shape[-1]
    sources = int(places.source.max()) + 1
    return Parameters(
        log_variances=jnp.log(jnp.array([0.3, 0.6, 0.2][:count])),
        log_ranges=jnp.log(jnp.array([0.2, 0.3, 0.1][:count])),
        log_durations=jnp.log(jnp.array([0.05, 0.2, 5.0][:count])),
        grain=jnp.zeros((dimensions, dimensions)),
        log_noises=jnp.full(sources, -4.0),
        offsets=jnp.zeros(sources),
        slopes=jnp.zeros(places.regressors.shape[-1]),
        log_degrees=jnp.log(30.0),
    )


def log_prior(parameters: Parameters, centre: Parameters) -> Float[Array, ""]:
    """Student's t with 4 degrees for each, so that the data can take any far from its centre."""
    spreads = 1.5, 1.5, 2.0, 0.5, 2.0, 3.0, 3.0, 1.0
    triples = zip(parameters, centre, spreads, strict=True)
    terms = [jnp.sum(jnp.log1p(((own - usual) / sd) ** 2 / 4)) for own, usual, sd in triples]
    return -2.5 * jnp.sum(jnp.array(terms))
