"""Programs written against the fourth release: the names and flags that it added."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from numpyro.handlers import seed
from numpyro.infer.util import log_density
from scenes import IMAGE, QUICK, QUICK_FLAGS, TRUTH, clean_result, command, rmse

import golfjax

pytestmark = pytest.mark.filterwarnings("ignore::golfjax.ConvergenceWarning")

DAYS, SITES = np.arange(5.0), np.arange(3.0)
Y = np.array([[1, 2, 0], [np.nan, 3, 1], [2, 2, np.nan], [0, 1, 1], [4, np.nan, 2]])


def process(length=3.0):
    kernel = golfjax.Matern12(length)
    return golfjax.GOLF(np.eye(3), kernel, DAYS, noise_variance=0.1)


def test_the_fitted_model(tmp_path):
    fit = golfjax.fit(IMAGE, **QUICK)
    assert isinstance(fit, golfjax.Fit) and "noise" in repr(fit)
    result = fit.fill(quiet=True, output=tmp_path / "out.nc")
    np.testing.assert_allclose(result.sst, clean_result().sst)
    assert result.golfjax_version == golfjax.__version__

    fit.save(tmp_path / "fit.nc", overwrite=False)
    [part] = golfjax.Fit.load(tmp_path / "fit.nc").parts
    assert part.params.keys() == fit.params.keys()
    for again in (part.fill(IMAGE, **QUICK), golfjax.fill(IMAGE, fit=fit, **QUICK)):
        np.testing.assert_allclose(again.sst, result.sst, atol=0.05)

    field = TRUTH.values.T
    density = fit.process().log_prob(field)
    assert fit.process(params=fit.params).log_prob(field) == pytest.approx(density)
    sites = log_density(fit.model, (field,), {}, fit.params)[1]
    assert sites["y"]["fn"].log_prob(field) == pytest.approx(density)


def test_a_kernel_from_its_equation():
    walk = golfjax.StateSpace(drift=[[0.0]], diffusion=[[0.5]], readout=[1.0], initial=[[1.0]])
    np.testing.assert_allclose(walk(DAYS, DAYS), 1 + 0.5 * np.minimum.outer(DAYS, DAYS))
    decay = golfjax.StateSpace([[-1 / 3]], [[2 / 3]], [1.0])
    np.testing.assert_allclose(decay(DAYS, SITES), golfjax.Matern12(3.0)(DAYS, SITES))


@pytest.mark.slow
def test_solvers_and_weighted_sums():
    direct, iterative = (process().condition(Y, solver=kind) for kind in ("direct", "iterative"))
    assert (direct.report.solver, iterative.report.solver) == ("direct", "iterative")
    mean, covariance = process().condition(Y, solver="auto").linear(weights=np.ones((1, 5, 3)))
    assert mean[0] == pytest.approx(direct.mean().sum())
    assert covariance[0, 0] == pytest.approx(np.sum(direct.std(jax.random.key(0)) ** 2))


@pytest.mark.slow
def test_readings_between_the_cells():
    between = golfjax.Interpolation(axes=[DAYS, SITES], points=np.array([[0.5, 0], [3, 1.5]]))
    readings = np.array([1.0, -1.0])
    mean = process().condition(readings, operator=between, error=0.01).mean()
    np.testing.assert_allclose(between(mean), readings, atol=0.01)

    def model():
        golfjax.observe("y", process(), readings, operator=between, error=0.01)

    assert -5 < log_density(model, (), {}, {})[0] < 0


@pytest.mark.slow
def test_gradients_at_any_size():
    def of_model(length, key):
        def model():
            golfjax.observe("y", process(length), Y, marginal="stochastic")

        return log_density(seed(model, key), (), {}, {})[0]

    def of_process(length, key):
        return process(length).expected_log_prob(key=key, y=Y)

    exact = jax.grad(lambda length: process(length).log_prob(Y))(3.0)
    keys = jax.random.split(jax.random.key(0), 200)
    for estimate in (of_model, of_process):
        slopes = jax.jit(jax.vmap(jax.grad(estimate), (None, 0)))(3.0, keys)
        assert abs(slopes.mean() - exact) < 4 * slopes.std() / len(keys) ** 0.5 + 1e-3


def test_keywords_and_standard_errors_of_a_fit():
    def model(*, sd):
        numpyro.sample("level", dist.Normal(3, jnp.asarray(sd)))

    fit = golfjax.fit_map(model, model_kwargs={"sd": 2.0})
    assert fit.standard_errors()["level"] == pytest.approx(2, rel=1e-3)


def by_flags(source, output, options):
    flags = [f"--{name}={value}" for name, value in options.items()]
    assert command("fill", source, "-o", output, *flags) == 0
    return xr.load_dataset(output)


@pytest.mark.slow
def test_the_options_for_maps(tmp_path):
    cells = xr.Dataset(coords={"y": np.arange(0.5, 10), "x": np.arange(0.5, 10)})
    coarse = (np.sin(cells.x / 3) + cells.y / 10 + 2).rename("v").transpose("y", "x")
    coarse.to_netcdf(tmp_path / "coarse.nc")
    x, y = np.random.default_rng(0).uniform(0, 10, (2, 40))
    points = pd.DataFrame({"x": x, "y": y, "v": np.sin(x / 3) + y / 10})
    points.to_csv(source := tmp_path / "in.csv", index=False)
    options = {"grid": 2, "combine": tmp_path / "coarse.nc"}
    filled = golfjax.fill(source, quiet=True, **options)
    assert rmse(filled.v, filled.y / 10 + np.sin(filled.x / 3), ...) < 0.1
    np.testing.assert_allclose(by_flags(source, tmp_path / "out.nc", options).v, filled.v)


@pytest.mark.slow
def test_the_options_for_stacks(tmp_path):
    rng = np.random.default_rng(0)
    steps, rows, columns = np.indices((8, 6, 10))
    driver = rng.normal(size=steps.shape)
    values = np.sin((columns - steps) / 2) + driver + 0.05 * rng.normal(size=steps.shape)
    values[rng.uniform(size=values.shape) < 0.2] = np.nan
    dims = "time", "y", "x"
    stack = xr.Dataset({"v": (dims, values), "driver": (dims, driver)}, {"time": np.arange(8)})
    stack["part"] = dims[1:], 1 + rows[0] // 3
    stack.to_netcdf(source := tmp_path / "in.nc")
    usual = {"var": "v", "method": "map"}
    cases = [
        {"covariate": "driver", "response": "linear", "drift": "x=1"},
        {"regions": "part", "forecast": 2, "drift": "none"},
    ]
    for number, options in enumerate(cases):
        filled = golfjax.fill(source, quiet=True, **usual | options)
        written = by_flags(source, tmp_path / f"{number}.nc", usual | options)
        np.testing.assert_allclose(written.v, filled.v)
    assert dict(filled.v_region_sd.sizes) == {"region": 2, "time": 10}
    np.testing.assert_allclose(filled.v_region.sel(region=1), filled.v[:, :3].mean(dims[1:]))


@pytest.mark.slow
def test_a_table_keeps_its_layout(tmp_path):
    days = pd.date_range("2024", periods=30).strftime("%Y-%m-%d")
    lines = ["date;v", *(f"{day};{np.sin(i / 5):.2f}" for i, day in enumerate(days))]
    lines[10] = f"{days[9]};"
    (source := tmp_path / "in.csv").write_text("\n".join(lines) + "\n")
    golfjax.fill(source, output=tmp_path / "a.csv", keep_layout=True, **QUICK)
    assert command("fill", source, "-o", tmp_path / "b.csv", "--keep-layout", *QUICK_FLAGS) == 0
    for name in ("a.csv", "b.csv"):
        written = (tmp_path / name).read_text().splitlines()
        assert [i for i, line in enumerate(lines) if not written[i].startswith(line)] == []
        assert float(written[10].split(";")[1]) == pytest.approx(np.sin(9 / 5), abs=0.05)
