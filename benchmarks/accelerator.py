"""Check and time the likelihood, a solve, a sweep, two fits and a fill on the device at hand.

Each answer is compared with that of a CPU, which a second process computes. No data are needed.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.flatten_util import ravel_pytree
from numpyro.infer import SVI, Trace_ELBO
from numpyro.infer.autoguide import AutoDelta
from scipy.ndimage import gaussian_filter

import golfjax

from .common import print_table

Work = Callable[[], np.ndarray]

# How far an answer may be from the CPU's, as a share of its own spread. A fill's solves are rough.
_TOLERANCES = {
    "likelihood and gradient": 1e-7,
    "solve": 1e-4,
    "Gibbs sweep": 0.05,
    "fit_map": 0.05,
    "SVI": 0.05,
    "fill": 0.05,
}
_STEPS = 10


def _field(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Whole, and with 30% gaps."""
    rng = np.random.default_rng(0)
    field = gaussian_filter(rng.normal(size=shape), 3)
    field = field / field.std() + 0.1 * rng.normal(size=shape)
    clouds = gaussian_filter(rng.normal(size=shape), 1.5)
    return field, np.where(clouds > np.quantile(clouds, 0.7), np.nan, field)


def _small_model(y: np.ndarray, marginal: bool | str) -> None:
    logs = numpyro.sample("logs", dist.Normal(np.array([1.0, -3.0]), 1).to_event())
    length, noise = jax.numpy.exp(logs)
    steps, *sites = (np.arange(float(size)) for size in y.shape)
    pairs = [golfjax.eigen_loadings(golfjax.Matern32(5.0), own) for own in sites]
    loadings, shares = zip(*pairs, strict=True)
    kernel = golfjax.Matern32(length, jax.numpy.outer(*shares))
    process = golfjax.GOLF(loadings, kernel, steps, noise_variance=noise)
    golfjax.observe("y", process, y, marginal=marginal)


def _by_map(y: np.ndarray) -> np.ndarray:
    return np.asarray(golfjax.fit_map(_small_model, y, False).params["logs"])


def _by_svi(y: np.ndarray) -> np.ndarray:
    model = partial(_small_model, y, "stochastic")
    guide = AutoDelta(model)
    inference = SVI(model, guide, numpyro.optim.Adam(0.1), Trace_ELBO())
    found = inference.run(jax.random.key(0), _STEPS, progress_bar=False)
    return np.asarray(guide.median(found.params)["logs"])


def _jobs(shape: tuple[int, ...]) -> dict[str, Work]:
    whole, gappy = _field(shape)
    steps, *sites = (np.arange(float(size)) for size in shape)
    model = golfjax.models.pooled(steps, sites, components=["matern32"])
    params = model.initial_values(gappy)
    gradient = jax.jit(jax.grad(lambda params: model.process(params).log_prob(whole)))
    solve = jax.jit(
        lambda params: model.process(params).condition(gappy, solver="iterative").mean()
    )
    kernel = model.sampler()
    state = kernel.init(jax.random.key(0), 10, None, (gappy,), {})
    sweep = jax.jit(lambda state: kernel.sample(state, (gappy,), {}).z["y_filled"])
    return {
        "likelihood and gradient": lambda: np.asarray(ravel_pytree(gradient(params))[0]),
        "solve": lambda: np.asarray(solve(params)),
        "Gibbs sweep": lambda: np.asarray(sweep(state)),
        "fit_map": partial(_by_map, gappy),
        "SVI": partial(_by_svi, gappy),
        "fill": lambda: golfjax.fill(gappy, along="dim_0", quiet=True)["data"].values,
    }


def _timed(work: Work) -> tuple[np.ndarray, float]:
    started = time.perf_counter()
    answer = work()
    return answer, time.perf_counter() - started


def _on_a_cpu(quick: bool) -> dict[str, np.ndarray]:
    settings = os.environ | {"JAX_PLATFORMS": "cpu", "GOLFJAX_AS_ACCELERATOR": "0"}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "answers.npz")
        command = [sys.executable, "-m", __spec__.name, "--answers", path, *["--quick"] * quick]
        subprocess.run(command, env=settings, check=True)
        return dict(np.load(path))


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--quick", action="store_true", help="a small run that proves it works")
    options.add_argument("--answers", type=Path, help="only compute the answers, and keep them")
    given = options.parse_args()
    jax.config.update("jax_enable_x64", True)
    jobs = _jobs((64, 6, 8) if given.quick else (128, 32, 32))
    if given.answers:
        np.savez(given.answers, **{name: work() for name, work in jobs.items()})
        return
    expected = _on_a_cpu(given.quick)
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}.\n")
    rows = []
    for name, work in jobs.items():
        answer, first = _timed(work)
        error = np.std(answer - expected[name]) / np.std(expected[name])
        row = {"work": name, "first time, s": first, "again, s": _timed(work)[1]}
        rows.append(row | {"off the CPU's by": error, "agrees": error < _TOLERANCES[name]})
    print_table(rows)
    sys.exit(not all(row["agrees"] for row in rows))


if __name__ == "__main__":
    main()
