"""What Gu and Li's two simulated examples share."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from numpyro.infer import MCMC

import golfjax

NOISE_SD = 0.1
Z_95 = 1.959964


def disk(size: int, centre: int, radius: int) -> np.ndarray:
    """`centre` counts from 1."""
    offsets = np.arange(1, size + 1) - centre
    return np.hypot(offsets[:, None], offsets) <= radius


def posterior_draws(
    model: golfjax.models.Model,
    y: Array,
    key: PRNGKeyArray,
    warmup: int,
    draws: int,
    imputation: str = "joint",
    thinning: int = 1,
) -> dict[str, Array]:
    sampler = model.sampler(imputation=imputation)
    mcmc = MCMC(
        sampler, num_warmup=warmup, num_samples=draws, thinning=thinning, progress_bar=False
    )
    mcmc.run(key, y)
    return mcmc.get_samples()


def moments_of_draws(draws: Array) -> tuple[Array, Array]:
    return draws.mean(0), draws.std(0, ddof=1)


def simulate(kernel: golfjax.Kernel, loadings: Array, count: int, key: PRNGKeyArray) -> Array:
    points = np.linspace(0, 1, len(loadings))
    return golfjax.GOLF(loadings, kernel, points, noise_variance=NOISE_SD**2).sample(key, (count,))


def average_scores(truth: Array, gaps: np.ndarray, mean: Array, sd: Array) -> dict[str, float]:
    """Each score is taken over one replication's gaps, then averaged over the replications."""

    def over_gaps(values: Array) -> Array:
        return jnp.mean(values, (1, 2), where=gaps)

    scores = {
        "RMSE": jnp.sqrt(over_gaps((mean - truth) ** 2)),
        "coverage": over_gaps(jnp.abs(mean - truth) <= Z_95 * sd),
        "length": over_gaps(2 * Z_95 * sd),
    }
    return {name: float(values.mean()) for name, values in jax.device_get(scores).items()}
