"""Programs written against the second release: the names and flags that it added."""

import jax
import numpy as np
import numpyro
import pytest
import xarray as xr
from scenes import GAPS, IMAGE, QUICK_FLAGS, TRUTH, command, quick_fill

import golfjax
from golfjax import models
from golfjax._filling.command import cli

pytestmark = pytest.mark.filterwarnings("ignore::golfjax.ConvergenceWarning")


def test_errors_and_bounds():
    process = golfjax.GOLF(np.eye(2), golfjax.Matern12(2.0), np.arange(4.0), noise_variance=0.1)
    y = np.array([[0, 1], [np.nan, 0.5], [0.2, 0], [1, 1]])
    assert np.abs(process.condition(y, error=1e3, tolerance=0.01).mean()).max() < 0.01
    with numpyro.handlers.trace() as trace, numpyro.handlers.seed(rng_seed=jax.random.key(0)):
        golfjax.observe("y", process, y, error=0.1, bounds=(0, None))
    assert trace["y_filled"]["value"].shape == y.shape


@pytest.mark.slow
def test_links():
    rng = np.random.default_rng(0)
    y = np.repeat(rng.normal(size=(200, 2)), 2, 1) + 0.1 * rng.normal(size=(200, 4))
    y[::7, 0] = np.nan
    grid = np.arange(200.0), [np.arange(4.0)]
    links = models.learn_links(model=models.pooled(*grid, unordered=[0]), y=y, seed=0)
    linked, plain = (models.pooled(*grid, unordered=[0], links=own) for own in (links, None))
    found, usual = (m.process(m.initial_values(y)).condition(y).mean() for m in (linked, plain))
    assert np.std((found - y[:, 1:2])[::7, 0]) < np.std((usual - y[:, 1:2])[::7, 0])


@pytest.mark.slow
def test_the_options_for_measurements(tmp_path):
    data = xr.Dataset({"sst": IMAGE, "flag": xr.ones_like(TRUTH, int)})
    options = {"var": "sst", "max_gap": 20, "bounds": "0,", "circular": "none", "error": 0.05}
    options |= {"quality": "flag=1", "outliers": True, "smooth": True, "tile": 0}
    filled = quick_fill(data, **options, sites=None, sheet=None, workers=None, scheduler=None)
    assert np.abs(filled.sst_smooth - TRUTH).max() < 2
    assert not filled.sst_filled.values[~GAPS].any()

    data.to_netcdf(tmp_path / "in.nc")
    flags = [f"--{k.replace('_', '-')}" + f"={v}" * (v is not True) for k, v in options.items()]
    assert command("fill", tmp_path / "in.nc", "-o", tmp_path / "out.nc", *flags, *QUICK_FLAGS) == 0
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "out.nc"), filled)


def test_the_flags_for_workbooks_stations_and_clusters():
    flags = ["--sheet", "a", "--sites", "b.csv", "--workers", "2", "--scheduler", "c"]
    given = cli._parser().parse_args(["fill", "in.xlsx", "-o", "out.nc", *flags])
    assert (given.sheet, given.sites, given.workers, given.scheduler) == ("a", "b.csv", 2, "c")
