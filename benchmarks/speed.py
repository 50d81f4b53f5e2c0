"""Speed and peak memory against the targets. Run it on an otherwise idle machine.

Times are in units of one jitted float64 1000 x 1000 matrix product, timed beside each job.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

import golfjax
from golfjax._core.gaps import find_gaps
from golfjax._core.preconditioner import build_preconditioner
from golfjax._core.pytree import cast
from golfjax._filling.scores import score_fill
from golfjax._inference.chains import chain

from .applications import paper_model
from .common import parser, print_table
from .datasets import VARIABLES, load

FILL_TARGETS = {
    ("heaton", "mcmc"): 5400,
    ("noaa", "mcmc"): 5600,
    ("alboran", "mcmc"): 11_000,
    ("heaton", "map"): 3000,
    ("noaa", "map"): 3000,
}


def timings(work: Callable[[], Any], repeats: int = 15) -> np.ndarray:
    jax.block_until_ready(work())
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        jax.block_until_ready(work())
        seconds.append(time.perf_counter() - started)
    return np.array(seconds)


def unit() -> float:
    matrix = jnp.ones((1000, 1000))
    return float(np.median(timings(lambda: jax.jit(jnp.matmul)(matrix, matrix), 25)))


def spread(values: np.ndarray) -> str:
    """The median and quartiles."""
    low, middle, high = np.quantile(values, [0.25, 0.5, 0.75])
    return f"{middle:.3g} ({low:.3g} to {high:.3g})"


def run_fill(data: xr.Dataset, *flags: str) -> tuple[float, float, xr.Dataset]:
    """Units and peak gigabytes of a whole `golfjax fill` process with an empty compile cache."""
    with tempfile.TemporaryDirectory() as folder:
        data.to_netcdf(Path(folder, "in.nc"))
        command = [
            sys.executable,
            "-m",
            "golfjax",
            "fill",
            "in.nc",
            "-o",
            "out.nc",
            "--quiet",
            *flags,
        ]
        command += ["--mask", "mask"] * ("mask" in data)
        before, started = unit(), time.perf_counter()
        process = subprocess.Popen(
            command, cwd=folder, env=os.environ | {"JAX_COMPILATION_CACHE_DIR": f"{folder}/cache"}
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - started
        if status:
            raise RuntimeError(f"{command} failed")
        gigabytes = usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024)
        return (
            seconds / np.mean([before, unit()]),
            gigabytes,
            xr.load_dataset(Path(folder, "out.nc")),
        )


def fills(folder: Path, quick: bool, repeats: int) -> Iterator[dict]:
    for (name, method), target in (
        list(FILL_TARGETS.items())[3:4] if quick else FILL_TARGETS.items()
    ):
        data, truth = load(name, folder, quick)
        units, gigabytes, results = zip(
            *(run_fill(data, "--method", method) for _ in range(repeats)), strict=True
        )
        scores = score_fill(results[0], VARIABLES[name], truth)[0]
        yield {
            "fill": f"{name}, {method}",
            "units": " / ".join(f"{value:,.0f}" for value in units),
            "target": f"{target:,}",
            "peak GB": max(gigabytes),
            "effective draws": round(results[0].golfjax_effective_draws),
        } | {key: scores[key] for key in ("rmse", "mae", "crps", "coverage", "interval_length")}


def _enlarged(data: xr.Dataset, sizes: dict[str, int]) -> xr.Dataset:
    """Mirror images side by side, so that the texture and the gaps are the original's."""
    padding = {dim: (0, size - data.sizes[dim]) for dim, size in sizes.items()}
    return data.drop_vars(list(sizes)).pad(padding, mode="symmetric")


def scaling(folder: Path, quick: bool, names: list[str]) -> Iterator[dict]:
    larger = {"heaton": {"lat": 1000, "lon": 1500}, "noaa": {"time": 2400}}
    flags = "--method", "map", "--draws", "20"
    for name in names:
        data = load(name, folder, quick)[0]
        sizes = {dim: 2 * data.sizes[dim] for dim in larger[name]} if quick else larger[name]
        (small, before, _), (large, after, _) = (
            run_fill(data, *flags),
            run_fill(_enlarged(data, sizes), *flags),
        )
        yield {
            "growth": f"{name} to {sizes}",
            "time ratio": large / small,
            "GB before": before,
            "GB after": after,
        }
    data = load("heaton", folder, quick)[0].isel(lat=slice(100), lon=slice(100))
    (small, before, _), (large, after, _) = (run_fill(data, "--draws", n) for n in ("100", "1000"))
    yield {
        "growth": "100 to 1,000 draws",
        "time ratio": large / small,
        "GB before": before,
        "GB after": after,
    }


def sweeps(folder: Path, quick: bool) -> Iterator[dict]:
    for name, target in {"heaton": 1.5, "noaa": 2}.items():
        draws = chain(
            *paper_model(name, folder, quick), jax.random.key(0), warmup=100, imputation="factors"
        )
        yield {
            "sweep of Algorithm 1": name,
            "units": spread(timings(draws.__next__, 50) / unit()),
            "target": target,
        }


def likelihoods(quick: bool) -> Iterator[dict]:
    import celerite2
    import tinygp

    factors, inputs = 8 if quick else 150, np.arange(500.0)
    rng = np.random.default_rng(0)
    y, ranges = (
        jnp.asarray(rng.normal(size=(500, factors))),
        jnp.asarray(rng.uniform(5, 50, factors)),
    )
    pairs = {
        "Matérn 5/2": (golfjax.Matern52, tinygp.kernels.quasisep.Matern52),
        "Matérn 1/2": (golfjax.Matern12, tinygp.kernels.quasisep.Exp),
    }
    for name, (ours, theirs) in pairs.items():

        def golf(p: tuple, y: jax.Array, family: Any = ours) -> jax.Array:
            process = golfjax.GOLF(np.eye(factors), family(p[0], p[1]), inputs, noise_variance=p[2])
            # The factors alone, as for the others: no projection is timed.
            return process._unbatched()[0].process.log_density(y, p[2]).sum()

        def tiny(p: tuple, y: jax.Array, family: Any = theirs) -> jax.Array:
            def one(length: jax.Array, variance: jax.Array, values: jax.Array) -> jax.Array:
                kernel = family(length, jnp.sqrt(variance))
                return tinygp.GaussianProcess(
                    kernel, inputs, diag=p[2], assume_sorted=True
                ).log_probability(values)

            return jax.vmap(one, (0, 0, 1))(p[0], p[1], y).sum()

        def celerite() -> float:
            terms = (celerite2.terms.RealTerm(a=1.0, c=1 / r) for r in np.asarray(ranges))
            processes = (celerite2.GaussianProcess(term, inputs, diag=0.1) for term in terms)
            return sum(
                p.log_likelihood(c) for p, c in zip(processes, np.asarray(y).T.copy(), strict=True)
            )

        arguments = (ranges, jnp.ones(factors), jnp.array(0.1)), y
        for work, transform in {
            "value": lambda f: f,
            "value and gradient": jax.value_and_grad,
        }.items():
            programs = [jax.jit(transform(f)) for f in (golf, tiny)]
            answers = [jax.tree.leaves(program(*arguments)) for program in programs]
            np.testing.assert_allclose(*map(np.hstack, answers), rtol=1e-6)
            mine, other = (timings(lambda f=f, a=arguments: f(*a), 30) for f in programs)
            row = {
                "likelihood": f"{name}, {work}",
                "units": spread(mine / unit()),
                "times faster than tinygp": spread(other / mine),
            }
            comparable = ours is golfjax.Matern12 and work == "value"
            if comparable:
                np.testing.assert_allclose(celerite(), answers[0][0])
            yield row | {
                "than celerite2": spread(timings(celerite, 30) / mine) if comparable else "-"
            }


def iterations(folder: Path, quick: bool) -> Iterator[dict]:
    """The two operators of one solver iteration, against their matrix products alone."""

    @jax.jit
    def operators(precision: Any, multilevel: Any, field: jax.Array) -> jax.Array:
        return multilevel.apply(precision.multiply(field))

    @jax.jit
    def products(precision: Any, multilevel: Any, field: jax.Array) -> jax.Array:
        field = precision.loadings.expand(precision.loadings.project(field))
        return sum(level.expand(level.project(field)) for level in multilevel.loadings)

    for name in ("heaton", "noaa", "alboran"):
        values = load(name, folder, quick)[0][VARIABLES[name]].values
        values = values.T if name == "heaton" else values
        inputs, *sites = map(np.arange, values.shape)
        model = golfjax.models.pooled(inputs, sites)
        covariance = model.process(model.initial_values(values))._unbatched()[0]
        multilevel = build_preconditioner(covariance, find_gaps(np.isnan(values)))
        parts = cast((covariance.precision(), multilevel, np.nan_to_num(values)), jnp.float32)
        whole, floor = (timings(lambda f=f, p=parts: f(*p)) for f in (operators, products))
        yield {
            "solver iteration": name,
            "units": spread(whole / unit()),
            "times its matrix products": spread(whole / floor),
        }


def main() -> None:
    options = parser(__doc__)
    parts = ("likelihoods", "iterations", "sweeps", "fills", "scaling")
    options.add_argument("--only", nargs="+", choices=parts, default=parts)
    options.add_argument("--repeats", type=int, default=3, help="of each whole fill")
    options.add_argument(
        "--enlarge", nargs="*", choices=("heaton", "noaa"), default=["heaton", "noaa"]
    )
    given = options.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(f"JAX {jax.__version__} on {jax.default_backend()}; a unit is {1000 * unit():.1f} ms.\n")
    tables = {
        "likelihoods": likelihoods(given.quick),
        "iterations": iterations(given.data, given.quick),
        "sweeps": sweeps(given.data, given.quick),
        "fills": fills(given.data, given.quick, 1 if given.quick else given.repeats),
        "scaling": scaling(given.data, given.quick, given.enlarge),
    }
    for part in given.only:
        print_table(tables[part])


if __name__ == "__main__":
    main()
