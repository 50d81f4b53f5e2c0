"""Covariates as they really act, features that move, and a daily service."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scenes import observed, quick_fill, rmse
from scipy.ndimage import gaussian_filter

import golfjax


def panel():
    rng = np.random.default_rng(0)
    hours = pd.date_range("2023-05-01", periods=720, freq="h", name="time")
    light = 1000 * np.sin(np.pi * (hours.hour.values - 6) / 12).clip(0) * rng.uniform(0.1, 1, 720)
    power = np.minimum(5 * light, 2500) + 20 * rng.normal(size=720)
    gaps = np.repeat(np.arange(30) % 6 == 2, 24)
    return (
        pd.DataFrame({"light": light, "power": np.where(gaps, np.nan, power)}, hours),
        power,
        gaps,
    )


@pytest.mark.slow
def test_a_curved_response_is_learned_saved_and_part_of_the_process(tmp_path):
    table, truth, gaps = panel()
    options = {"var": "power", "covariate": "light", "quiet": True}
    fit = golfjax.fit(table, **options)
    result = fit.fill(quiet=True)
    straight = golfjax.fill(table, response="linear", **options)
    assert rmse(result.power, truth, gaps) < 45 < 100 < rmse(straight.power, truth, gaps)
    assert "curved" in result.golfjax_summary and "curved" not in straight.golfjax_summary
    mean = fit.process().condition(table.power.values[:, None]).mean()[:, 0]
    np.testing.assert_allclose(mean, result.power, atol=3)
    fit.save(tmp_path / "fit.nc")
    table.iloc[[5, 60], 0] = np.nan, -9999
    again = golfjax.fill(table, fit=tmp_path / "fit.nc", **options)
    assert rmse(again.power, result.power, gaps & (np.arange(720) != 60)) < 3
    assert again.power_sd[60] > 3 * result.power_sd[60]


def test_markers_in_a_covariate_are_gaps_but_its_zeros_are_not():
    table = panel()[0]
    table.iloc[[5, 6], 0] = -9999, 7
    found = observed(table, var="power", covariate="light", nodata=[0, "light=7"])
    assert np.flatnonzero(np.isnan(found.covariates["light"])).tolist() == [5, 6]


def sea(days, warming=0.0):
    rng = np.random.default_rng(0)
    lasting, passing = (
        gaussian_filter(rng.normal(size=(days, 10, 12)), w) for w in ((50, 2, 2), 2)
    )
    values = 15 + lasting / lasting.std() + 0.2 * passing / passing.std()
    values += 0.05 * rng.normal(size=values.shape) + warming * np.arange(days)[:, None, None]
    full = xr.DataArray(values, {"time": pd.date_range("2024", periods=days)}, ("time", "y", "x"))
    return full.rename("sst"), full.rename("sst").where(rng.uniform(size=values.shape) > 0.2)


@pytest.mark.slow
def test_a_stacks_fit_serves_a_day_or_two_and_says_when_the_data_are_unlike():
    full, seen = sea(14)
    fit = golfjax.fit(seen[:12], method="map", quiet=True)
    for new in (seen[12], seen[12:13], seen[12:]):
        result = fit.fill(new, quiet=True)
        assert result.sst.shape == new.shape and "other data" in result.golfjax_summary
        assert rmse(result.sst, full.sel(time=new.time), new.isnull().values) < 0.3
    with pytest.warns(UserWarning, match="times as much as those of the fit"):
        fit.fill(1000 * seen[12:], quiet=True)
    with pytest.raises(ValueError, match="of other data"):
        fit.fill(seen[:, 0, 0], quiet=True)


@pytest.mark.slow
def test_a_forecast_keeps_up_with_a_warming_and_beats_the_last_value():
    full, seen = sea(24, 0.15)
    result = quick_fill(seen[:21], forecast="72h")
    assert result.time.equals(full.time)
    assert abs((result.sst - full)[21:].mean()) < 0.12
    assert (np.diff(result.sst_sd[21:].mean(["y", "x"])) > 0).all()
    scores = golfjax.validate(seen, forecast=3, method="map", quiet=True).rmse
    assert scores.sel(predictor="golfjax") < 0.7 * scores.sel(predictor="last value")


@pytest.mark.parametrize("freq", ["6h", "MS", "ME", "YS"])
def test_a_forecast_goes_on_with_the_calendar(freq):
    times = pd.date_range("2021", periods=15, freq=freq, name="time")
    series = pd.Series(np.sin(np.arange(12)), times[:12], name="v")
    np.testing.assert_array_equal(observed(series, forecast=3).array.time, times)


@pytest.mark.slow
def test_drift_is_said_in_the_users_directions_and_pays():
    rng = np.random.default_rng(0)
    field = gaussian_filter(rng.normal(size=(24, 80)), 1.5)
    values = np.array([field[:, 40 - 2 * step : 64 - 2 * step] for step in range(12)])
    values = values / values.std() + 0.05 * rng.normal(size=values.shape)
    full = xr.DataArray(values, {"x": -np.arange(24.0)}, ("time", "y", "x"), "v")
    gaps = gaussian_filter(rng.normal(size=values.shape), (0, 3, 3)) > 0.06
    fit = golfjax.fit(full.where(~gaps), quiet=True)
    found, still = fit.fill(quiet=True), quick_fill(full.where(~gaps), drift="none")
    assert " x=2" in found.golfjax_summary or " x=1.9" in found.golfjax_summary
    assert rmse(found.v, full, gaps) < 0.6 * rmse(still.v, full, gaps)
    given = quick_fill(full.where(~gaps), drift="x=2")
    assert rmse(given.v, full, gaps) < 0.6 * rmse(still.v, full, gaps)
    later = fit.fill(full.where(~gaps)[4:], quiet=True)
    assert rmse(later.v, full[4:], gaps[4:]) < 0.7 * rmse(still.v[4:], full[4:], gaps[4:])
    with pytest.raises(ValueError, match="--drift"):
        quick_fill(full, drift="x=2", tile=16)
