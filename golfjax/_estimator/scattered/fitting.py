"""The parameters of scattered readings, by the likelihood of neighbourhoods of several sizes."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float
from scipy.optimize import minimize

from ..._inference.compilation import program
from ..problem import Tick
from .model import Parameters, Places, first_guess, log_prior
from .neighbours import Neighbours, speeds

# Up to so many readings are one block, so that the likelihood and every prediction are exact.
MOST_FOR_EXACT = 400
_BLOCK = 64
_BLOCKS = 96
# Each thinning keeps a quarter of the readings, and has this share of the last one's blocks.
_DECAY = 0.4
_MOST_STEPS = 60


class Neighbourhood(NamedTuple):
    places: Places
    values: Float[np.ndarray, "*blocks size"]
    present: Bool[np.ndarray, "*blocks size"]


class Whitened(NamedTuple):
    root: Float[Array, "size size"]
    residuals: Float[Array, " size"]


def whitened(parameters: Parameters, block: Neighbourhood, has_time: bool) -> Whitened:
    """Of places that have been stretched."""
    places, values, present = block
    matrix = parameters.covariance(places, places, has_time) * present * present[:, None]
    root = jnp.linalg.cholesky(matrix + jnp.diag(jnp.where(present, parameters.noise(places), 1)))
    residuals = present * (values - parameters.mean(places))
    return Whitened(root, solve_triangular(root, residuals, lower=True))


def log_density(parameters: Parameters, block: Neighbourhood, has_time: bool) -> Float[Array, ""]:
    """A multivariate t."""
    root, white = whitened(parameters, block, has_time)
    degrees = jnp.exp(parameters.log_degrees)
    count = jnp.sum(block.present)
    half = (degrees + count) / 2
    constant = gammaln(half) - gammaln(degrees / 2) - count / 2 * jnp.log(degrees * jnp.pi)
    return (
        constant - jnp.sum(jnp.log(jnp.diagonal(root))) - half * jnp.log1p(white @ white / degrees)
    )


@partial(program, statics=1)
def _loss_and_gradient(
    has_time: bool, parameters: Parameters, centre: Parameters, blocks: Neighbourhood, weight: float
) -> tuple[Array, Parameters]:
    def loss(parameters: Parameters) -> Array:
        stretched = blocks._replace(places=parameters.stretched(blocks.places))
        terms = jax.lax.map(partial(log_density, parameters, has_time=has_time), stretched)
        return -weight * jnp.sum(terms) - log_prior(parameters, centre)

    return jax.value_and_grad(loss)(parameters)


def _blocks(
    readings: Places, values: np.ndarray, parameters: Parameters, has_time: bool, seed: int
) -> Neighbourhood:
    if len(values) <= MOST_FOR_EXACT:
        index = np.arange(len(values))[None]
        return Neighbourhood(readings.take(index), values[index], np.ones(index.shape, bool))
    rng = np.random.default_rng(seed)
    stretched = Places(*map(np.asarray, parameters.stretched(readings)))
    order = rng.permutation(len(values))
    levels = max(int(np.log(len(values) / _BLOCK) / np.log(4)), 1) + 1
    shares = _DECAY ** np.arange(levels)
    affordable = min(_BLOCKS / readings.space.shape[1], 4 * len(values) / _BLOCK)
    found = []
    for level, count in enumerate(np.ceil(affordable * shares / shares.sum()).astype(int)):
        kept = order[: max(len(values) // 4**level, _BLOCK)]
        thinned = stretched.take(kept)
        centres = rng.choice(len(kept), (count, 1))
        near, present = Neighbours(thinned, speeds(parameters, has_time)).near(
            thinned, centres, _BLOCK
        )
        found.append((kept[near], present))
    index, present = map(np.concatenate, zip(*found, strict=True))
    return Neighbourhood(readings.take(index), values[index], present)


def _descend(
    start: Parameters,
    centre: Parameters,
    blocks: Neighbourhood,
    count: int,
    has_time: bool,
    tick: Tick,
) -> Parameters:
    """Blocks that overlap count only for as many readings as there are."""
    weight = min(count / blocks.present.sum(), 1.0)
    flat, unravel = ravel_pytree(start)
    blocks = jax.device_put(blocks)

    def objective(position: np.ndarray) -> tuple[float, np.ndarray]:
        tick()
        parameters = unravel(jnp.asarray(position))
        loss, slopes = _loss_and_gradient(has_time, parameters, centre, blocks, weight)
        gradient = np.concatenate([np.ravel(own) for own in slopes])
        return (float(loss), gradient) if np.isfinite(loss) else (1e30, np.zeros_like(gradient))

    options = {"maxiter": _MOST_STEPS, "maxcor": 30, "ftol": 1e-5}
    return unravel(minimize(objective, flat, jac=True, method="L-BFGS-B", options=options).x)


def fit_parameters(
    readings: Places, values: np.ndarray, has_time: bool, seed: int, tick: Tick
) -> Parameters:
    """The first fit says which readings are near each other, and the second uses those."""
    parameters = centre = first_guess(readings, has_time)
    for _ in range(1 if len(values) <= MOST_FOR_EXACT else 2):
        blocks = _blocks(readings, values, parameters, has_time, seed)
        parameters = _descend(parameters, centre, blocks, len(values), has_time, tick)
    return jax.tree.map(np.asarray, parameters)


def fit_block(readings: Neighbourhood, has_time: bool, tick: Tick) -> Parameters:
    """To those that are present, of a few readings in one block."""
    centre = first_guess(readings.places, has_time)
    return _descend(centre, centre, readings, readings.values.size, has_time, tick)
