"""The GOLF rows of Gu and Li's Tables 3 and 4, and the two imputation steps compared."""

import time
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC

import golfjax
from golfjax._filling.process import tune_cpu

from .common import parser, print_table
from .datasets import VARIABLES, load
from .published import scores

PUBLISHED = {
    "heaton": {"rmse": 1.46, "coverage": 0.92, "interval_length": 4.95},
    "noaa": {"rmse": 0.325, "coverage": 0.942, "interval_length": 1.08},
}


def paper_model(name: str, folder: Path, quick: bool) -> tuple[golfjax.models.Model, np.ndarray]:
    """Gu and Li's model of one data set, and its standardised values with the Kalman axis first."""
    values = load(name, folder, quick)[0][VARIABLES[name]].values.astype(float)
    values = values.T if name == "heaton" else values
    inputs, *sites = (np.linspace(-1, 1, size) for size in values.shape)
    terms, loading_kernel, rank = (
        (1, "matern12", 0.5) if name == "heaton" else (2, "matern52", 0.75)
    )
    trend = golfjax.models.Trend(per_site=np.vander(inputs, terms))
    model = golfjax.models.independent(
        inputs, sites, kernel="matern12", loading_kernel=loading_kernel, rank=rank, trend=trend
    )
    return model, (values - np.nanmean(values)) / np.nanstd(values)


def gibbs_chain(
    model: golfjax.models.Model, y: np.ndarray, warmup: int, imputation: str, start: dict | None
) -> Iterator[dict]:
    """One sweep at a time, warm-up included, so that no draws are kept."""
    kernel = model.sampler(imputation=imputation)

    @jax.jit
    def sweep(state: object, y: jax.Array) -> object:
        mcmc = MCMC(kernel, num_warmup=warmup, num_samples=1, progress_bar=False)
        mcmc.post_warmup_state = state
        mcmc.run(state.rng_key, y)
        return mcmc.last_state

    state, y = kernel.init(jax.random.key(0), warmup, start or {}, (y,), {}), jax.device_put(y)
    while True:
        yield (state := sweep(state, y)).z


def mixing(folder: Path, quick: bool) -> Iterator[dict]:
    """Algorithm 1 starts where the joint sampler ends, so it is charged no burn-in."""
    model, y = paper_model("heaton", folder, quick)
    gaps, start = np.isnan(y), None
    watched = np.random.default_rng(0).permutation(gaps.sum())[:300]
    for imputation, sweeps in {"joint": 200, "factors": 2000}.items():
        warmup, sweeps = (5, 20) if quick else (60, sweeps)
        draws = gibbs_chain(model, y, warmup, imputation, start)
        for _ in range(warmup):
            jax.block_until_ready(next(draws))
        started, trace = time.perf_counter(), []
        for _ in range(sweeps):
            start = next(draws)
            cells = np.asarray(start["y_filled"])[gaps]
            trace.append([cells.mean(), *cells[watched]])
        seconds = time.perf_counter() - started
        average, *cells = (
            np.minimum(np.abs(effective_sample_size(np.array(trace)[None])), sweeps) / seconds
        )
        yield {
            "imputation": imputation,
            "sweeps": sweeps,
            "sweeps a second": sweeps / seconds,
            "effective draws a second: median cell": np.median(cells),
            "slowest tenth of cells": np.quantile(cells, 0.1),
            "mean of all gaps": average,
        }


def tables(folder: Path, quick: bool, names: list[str], seeds: list[int]) -> Iterator[dict]:
    for name in names:
        for seed in seeds:
            [row] = scores(name, "paper", folder, quick, seed=seed)
            yield row | {"method": f"golfjax, seed {seed}"}
        yield {"data": name, "method": "Gu and Li"} | PUBLISHED[name]


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--sets", nargs="*", choices=PUBLISHED, default=list(PUBLISHED))
    options.add_argument("--seeds", nargs="+", type=int, default=[0])
    options.add_argument("--no-mixing", action="store_true")
    given = options.parse_args()
    tune_cpu()
    jax.config.update("jax_enable_x64", True)
    print_table(tables(given.data, given.quick, given.sets, given.seeds))
    if not given.no_mixing:
        print_table(mixing(given.data, given.quick))


if __name__ == "__main__":
    main()
