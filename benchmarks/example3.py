"""Example 3 and Table 2 of Gu and Li: GOLF against an exact dense GP in six scenarios."""

import functools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

import golfjax

from . import exact_gp
from .common import parser, print_table
from .simulation import (
    NOISE_SD,
    Z_95,
    average_scores,
    disk,
    moments_of_draws,
    posterior_draws,
    simulate,
)

SIZE = 25
POINTS = np.linspace(0, 1, SIZE)
TRUTHS = {"matern52": (golfjax.Matern52, 1 / 3, 1.0), "matern12": (golfjax.Matern12, 1.0, 4.0)}
PATTERNS = ("50% random", "20% random", "disk")


def _gaps(pattern: str, count: int) -> np.ndarray:
    if pattern == "disk":
        return np.broadcast_to(disk(SIZE, 12, 7), (count, SIZE, SIZE))
    first = np.arange(SIZE**2) < int(pattern[:2]) / 100 * SIZE**2
    return (
        np.random.default_rng(0)
        .permuted(np.tile(first, (count, 1)), axis=1)
        .reshape(-1, SIZE, SIZE)
    )


def _joint(
    model: golfjax.models.Model, sweeps: int, y: Array, key: PRNGKeyArray
) -> tuple[Array, Array]:
    """Averaging conditional moments over parameter draws leaves little Monte Carlo error."""
    chain_key, key = jax.random.split(key)
    draws = posterior_draws(model, y, chain_key, sweeps // 2, sweeps, thinning=10)

    def moments(params: dict, key: PRNGKeyArray) -> tuple[Array, Array]:
        posterior = model.process(params).condition(y, tolerance=1e-3)
        return posterior.mean(), posterior.std(key, draws=4, noise=False) ** 2 + params[
            "noise_variance"
        ]

    means, variances = jax.lax.map(
        lambda pair: moments(*pair), (draws, jax.random.split(key, sweeps // 10))
    )
    return means.mean(0), jnp.sqrt(variances.mean(0) + means.var(0))


def _algorithm_1(
    model: golfjax.models.Model, sweeps: int, y: Array, key: PRNGKeyArray
) -> tuple[Array, Array]:
    return moments_of_draws(
        posterior_draws(model, y, key, sweeps // 5, sweeps - sweeps // 5, "factors")["y_filled"]
    )


def rows(
    kernel: str, patterns: list[str], count: int, sweeps: int, slow_sweeps: int
) -> Iterator[dict]:
    family, length, width = TRUTHS[kernel]
    loadings, values = golfjax.eigen_loadings(family(width), POINTS)
    model = golfjax.models.separable(POINTS, [POINTS], kernel=kernel, loading_kernel=kernel)
    samplers = {
        "joint draw": functools.partial(_joint, model, sweeps),
        "Algorithm 1": functools.partial(_algorithm_1, model, slow_sweeps),
    }
    batched = {
        name: jax.jit(
            lambda *all, f=f: jax.lax.map(lambda one: f(*one), all, batch_size=min(count, 10))
        )
        for name, f in samplers.items()
    }
    for pattern in patterns:
        data_key, key = jax.random.split(jax.random.key(PATTERNS.index(pattern)))
        truth, gaps = (
            simulate(family(length, values), loadings, count, data_key),
            _gaps(pattern, count),
        )
        y, start = np.where(gaps, np.nan, truth), np.log([length, width, NOISE_SD**2])
        exact = np.swapaxes([exact_gp.predict(one, kernel, start) for one in y], 0, 1)
        scenario = {"kernel": kernel, "gaps": pattern}
        for name in batched if pattern == "disk" and slow_sweeps else ["joint draw"]:
            ours = batched[name](y, jax.random.split(key, count))
            shift, widening = np.array(ours) - exact
            yield (
                scenario
                | {"method": name}
                | average_scores(truth, gaps, *ours)
                | {
                    "ΔRMSE": np.sqrt(np.mean(shift**2, (1, 2), where=gaps)).mean(),
                    "ΔL": np.abs(shift - Z_95 * widening)[gaps].mean(),
                    "ΔU": np.abs(shift + Z_95 * widening)[gaps].mean(),
                }
            )
        yield scenario | {"method": "exact GP"} | average_scores(truth, gaps, *exact)


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--kernels", nargs="+", choices=TRUTHS, default=list(TRUTHS))
    options.add_argument("--gaps", nargs="+", choices=PATTERNS, default=list(PATTERNS))
    options.add_argument(
        "--algorithm-1", type=int, default=5000, metavar="SWEEPS", help="on the disk; 0 skips it"
    )
    given = options.parse_args()
    jax.config.update("jax_enable_x64", True)
    sizes = (2, 40, 0) if given.quick else (100, 300, given.algorithm_1)
    print_table(row for kernel in given.kernels for row in rows(kernel, given.gaps, *sizes))


if __name__ == "__main__":
    main()
