"""Programs written against the third release: the names and flags that it added."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from numpyro.infer.util import log_density
from scenes import command

import golfjax

DAYS, SITES, ACROSS = np.arange(5.0), np.arange(3.0), golfjax.Matern32(2.0)
COUNTS = np.array([[1, 2, 0], [np.nan, 3, 1], [2, 2, np.nan], [0, 1, 1], [4, np.nan, 2]])
SEEN = ~np.isnan(COUNTS)


def process():
    loadings, variances = golfjax.eigen_loadings(ACROSS, SITES)
    kernel = 2.0 * golfjax.Matern12(3.0, variances) * golfjax.Matern12(6.0)
    return golfjax.GOLF(loadings, kernel, DAYS, noise_variance=0.1)


def test_the_density_of_observed_cells():
    def model():
        golfjax.observe("y", process(), COUNTS, marginal=True)

    expected = float(process().log_prob(COUNTS))
    assert process().mask(SEEN).log_prob(np.nan_to_num(COUNTS)) == pytest.approx(expected)
    assert log_density(model, (), {}, {})[0] == pytest.approx(expected)


@pytest.mark.slow
def test_leave_one_out_and_new_sites():
    posterior = process().condition(COUNTS, tolerance=1e-6)
    mean, sd = posterior.leave_one_out()
    assert np.isfinite(mean[SEEN]).all() and (sd[SEEN] > 0.1**0.5).all()
    rows = golfjax.loadings_at(kernel=ACROSS, coordinates=SITES, new=SITES[1:], rank=3)
    found = posterior.at(DAYS, loadings=rows).mean(noise=False)
    np.testing.assert_allclose(found, posterior.mean(noise=False)[:, 1:], atol=1e-5)


@pytest.mark.slow
def test_counts():
    def poisson(field):
        return dist.Poisson(jnp.exp(field))

    def model():
        golfjax.observe("y", process(), COUNTS, likelihood=poisson)

    assert -40 < jax.jit(lambda: log_density(model, (), {}, {})[0])() < 0
    rates = np.exp(process().condition(COUNTS, likelihood=poisson).mean())
    assert rates[SEEN].mean() == pytest.approx(COUNTS[SEEN].mean(), rel=0.2)


@pytest.mark.slow
def test_the_options_for_records(tmp_path):
    rng, hours = np.random.default_rng(0), np.arange(240)
    total = np.cumsum(2 + np.sin(hours * np.pi / 12) + 0.1 * rng.normal(size=240))
    times = pd.date_range("2021-06-01", periods=240, freq="h", name="time")
    pd.DataFrame({"meter": total}, times).drop(times[100:112]).to_csv(path := tmp_path / "in.csv")
    options = {"method": "auto", "step": "1h", "timezone": "Europe/Paris"}
    options |= {"season": "1d", "monotone": "increasing"}
    filled = golfjax.fill(path, quiet=True, **options)
    np.testing.assert_allclose(filled.meter.squeeze(), total, atol=1.5)

    flags = [f"--{name}={value}" for name, value in options.items()]
    assert command("fill", path, "-o", tmp_path / "out.nc", *flags) == 0
    np.testing.assert_allclose(xr.load_dataset(tmp_path / "out.nc").meter, filled.meter)
