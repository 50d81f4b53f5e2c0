"""Seasons, running totals and the spread of each layer."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scenes import observed, quick_fill, rmse, smooth_field
from scipy.signal import lfilter

import golfjax
from golfjax._estimator.structure.lines import Noise, fit_lines, waves
from golfjax._estimator.structure.seasons import find_season
from golfjax._filling.interpret.observations import interpret, open_input
from golfjax._filling.options import Options
from golfjax._filling.plan.jobs import plan
from golfjax._filling.read.source import read

HOURS = np.arange(24.0 * 7 * 8)
GAPS = np.isin(HOURS // 24, [9, 10, 11, 26, 40]) | (HOURS % 97 < 5)
RUSH = np.exp(-((HOURS % 24 - 8) ** 2) / 3) * (HOURS % 168 < 120)
SUN = np.maximum(0, np.sin(2 * np.pi * (HOURS - 6) / 24))


def red(rng, steps, shape=HOURS.shape):
    memory = np.exp(-1 / steps)
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=shape), 0)


def series(values, name="v", start="2024-01-01", gaps=GAPS):
    times = pd.date_range(start, periods=len(values), freq="h")
    return xr.DataArray(np.where(gaps, np.nan, values), {"time": times}, name=name)


def season_of(values, candidates=(24.0, 168.0)):
    return find_season(np.where(GAPS, np.nan, values)[:, None], HOURS, candidates, False)


def coverage(result, name, truth):
    inside = (result[f"{name}_lower"] <= truth) & (truth <= result[f"{name}_upper"])
    return inside.values[GAPS].mean()


def test_lines_are_fitted_by_the_dense_generalised_least_squares():
    rng = np.random.default_rng(0)
    times, scale = np.cumsum(rng.integers(1, 3, 60)).astype(float), rng.uniform(0.5, 2, (60, 1))
    values = np.where(rng.uniform(size=(60, 1)) < 0.2, np.nan, scale * red(rng, 5, (60, 1)))
    noise, design, seen = (
        Noise.of(values, times, scale),
        waves(times, np.array([0.1, 0.23])),
        ~np.isnan(values[:, 0]),
    )
    memory = noise.carried[seen][1, 0] ** (1 / np.diff(times[seen])[0])
    matrix = memory ** np.abs(times[:, None] - times) * scale * scale.T * noise.sd[seen][0] ** 2
    precision = np.linalg.inv(matrix[np.ix_(seen, seen)])
    np.testing.assert_allclose(noise.pull(values)[seen], precision @ values[seen], atol=1e-9)
    weighted = design[seen].T @ precision
    expected = np.linalg.solve(weighted @ design[seen] + 2 * np.eye(5), weighted @ values[seen])
    np.testing.assert_allclose(fit_lines(values, design, noise, np.full((5, 1), 2.0)), expected)


@pytest.mark.parametrize("candidates", [(24.0, 168.0), None], ids=["dated", "undated"])
def test_noise_and_random_walks_have_no_season(candidates):
    for seed in range(30):
        noise = np.random.default_rng(seed).standard_t(3 + seed, HOURS.shape)
        assert season_of(noise, candidates) is None
        assert season_of(noise.cumsum(), candidates) is None


@pytest.mark.parametrize("candidates", [(24.0, 168.0), None], ids=["dated", "undated"])
def test_a_week_of_rush_hours_is_found(candidates):
    season = season_of(RUSH + 0.05 * red(np.random.default_rng(0), 3), candidates)
    assert season.periods == [24, 168]
    assert rmse(season.mean(HOURS)[:, 0], RUSH, GAPS) < 0.03


def test_the_lines_of_a_tide_are_found_and_are_no_season():
    periods = np.array([12.4206, 25.8193, 6.2103])
    tide = np.cos(2 * np.pi * HOURS[:, None] / periods + [1, 2, 3]) @ [1, 0.3, 0.1]
    season = season_of(tide + 0.05 * red(np.random.default_rng(0), 20))
    assert season.periods == []
    np.testing.assert_allclose(season.lone_periods[:3], periods, rtol=1e-3)


def test_nights_are_known_to_be_dark_and_the_summary_names_the_day():
    rng = np.random.default_rng(0)
    light = 900 * SUN / (1 + np.exp(-1 - red(rng, 6))) - 2 + 0.3 * rng.normal(size=SUN.shape)
    result, night = golfjax.fill(series(light, "ghi")), GAPS & (np.abs(HOURS % 24 - 12) > 7)
    assert "every day; a spread that follows the phase" in result.golfjax_summary
    assert rmse(result.ghi, light, night) < 3 and result.ghi_sd[night].max() < 8
    assert coverage(result, "ghi", light) > 0.85


@pytest.mark.parametrize(("offset", "lower"), [(0, 0), (-2, -np.inf)])
def test_radiation_is_at_least_zero_unless_its_readings_say_otherwise(offset, lower):
    found = observed(series(900 * SUN + offset, "shortwave_radiation"))
    assert found.quantities[0].bounds[0] == lower and not found.notes.warnings


@pytest.mark.slow
def test_a_saved_season_serves_two_later_days_and_the_option_overrides(tmp_path):
    rng = np.random.default_rng(0)
    data = series(RUSH + 0.03 * red(rng, 3))
    golfjax.fill(data, save_fit=tmp_path / "fit.nc")
    truth, gaps = RUSH[96:144] + 0.03 * red(rng, 3)[:48], np.arange(48) % 24 // 12 == 0
    later = golfjax.fill(series(truth, start="2024-03-08", gaps=gaps), fit=tmp_path / "fit.nc")
    assert rmse(later.v, truth, gaps) < 0.06  # a Friday's rush, and none on the Saturday
    assert "Season" not in quick_fill(data, season="none").golfjax_summary
    assert "week" not in quick_fill(data, season="1d").golfjax_summary
    ours, seasonal, linear = golfjax.validate(data).rmse.sel(
        predictor=["golfjax", "seasonal average", "linear"]
    )
    assert ours < seasonal < linear


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(5,), (4, 5)], ids=["network", "cube"])
def test_a_season_bridges_an_outage_of_every_site(shape):
    rng, column = np.random.default_rng(0), (-1, *[1] * len(shape))
    sizes = rng.uniform(0.5, 2, shape) if len(shape) == 1 else np.ones(shape)
    truth = RUSH[:-50].reshape(column) * sizes + 0.05 * red(rng, 3, (len(HOURS) - 50, *shape))
    gaps = np.broadcast_to(GAPS[:-50].reshape(column), truth.shape)
    dims = ("time", "station") if len(shape) == 1 else ("time", "y", "x")
    data = xr.DataArray(np.where(gaps, np.nan, truth), series(RUSH)[:-50].coords, dims, "v")
    result = golfjax.fill(data)
    assert "every week" in result.golfjax_summary
    assert rmse(result.v, truth, gaps) < 0.07


@pytest.mark.parametrize(("sea", "is_shared"), [(1.0, True), (0.0, False)])
def test_pixels_share_a_season_only_if_it_suits_them(sea, is_shared):
    sizes = np.where(np.arange(6) < 3, 1.0, sea)
    values = SUN[:, None, None] * sizes + 0.02 * red(np.random.default_rng(0), 3, (1344, 4, 6))
    cube = xr.DataArray(values, series(SUN).coords, ("time", "y", "x"), "v")
    source = read(cube.where(~GAPS[:, None, None]), options := Options())
    [job] = plan(interpret(open_input(source, options), options), options)
    assert (job.plan.season is not None) == is_shared


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"season": "often"}, "duration such as"),
        ({"season": "1y"}, "cannot be seen"),
        ({"season": 24, "model": "separable"}, "Only the pooled"),
        ({"monotone": "up"}, "Choose from increasing"),
        ({"monotone": "increasing"}, "turns back"),
        ({"monotone": "increasing", "tile": 64}, "Tiles cannot"),
    ],
)
def test_bad_options_name_their_remedy(options, message):
    with pytest.raises(ValueError, match=message):
        quick_fill(series(red(np.random.default_rng(0), 3)), **options)


def test_only_running_totals_are_taken_for_them():
    use = np.random.default_rng(0).gamma(2, size=HOURS.shape)

    def is_total(values, name="v", **options):
        return observed(series(values, name), **options).quantities[0].total is not None

    assert is_total(use.cumsum()) and is_total(use.cumsum() % 900)
    assert not is_total(use.cumsum(), monotone="none")
    assert not is_total((use - 1).cumsum()) and not is_total(np.sqrt(HOURS))
    assert not is_total(use, "total_precipitation")


@pytest.mark.parametrize("kind", ["meter", "rain", "falling"])
def test_a_running_total_stays_between_its_readings(kind):
    rng, sign = np.random.default_rng(0), -1 if kind == "falling" else 1
    rates = (
        np.maximum(red(rng, 4) - 1, 0).round(1)
        if kind == "rain"
        else (1 + SUN) * rng.gamma(4, size=SUN.shape)
    )
    truth = sign * rates.cumsum()
    data = series(truth)
    result = golfjax.fill(data, ensemble=5, monotone="decreasing" if sign < 0 else None)
    readings, inside = data.to_series(), HOURS > 5
    for field in (result.v, result.v_lower, result.v_upper, *result.v_ensemble):
        assert (sign * np.diff(field) >= -1e-9).all()
        assert (sign * (field.values - readings.ffill()) >= -1e-9)[inside].all()
        assert (sign * (readings.bfill() - field.values) >= -1e-9)[inside].all()
    assert rmse(result.v, truth, GAPS & inside) < 1.2 * rmse(
        readings.interpolate(), truth, GAPS & inside
    )
    assert coverage(result, "v", truth) > 0.85


def test_a_reset_inside_a_gap_is_placed_by_the_reading_after_it():
    total = np.random.default_rng(0).gamma(20, 0.05, HOURS.shape).cumsum()
    truth = total - total[270] * (HOURS >= 270)
    result = golfjax.fill(series(truth, "meter"))
    assert "but for 1 reset" in result.golfjax_summary
    assert rmse(result.meter, truth, GAPS & (np.abs(HOURS - 270) > 8)) < 3


@pytest.mark.slow
def test_each_depth_has_its_own_spread():
    rng, spreads = np.random.default_rng(0), np.array([1.0, 0.3, 0.08, 0.02])[:, None, None]
    truth = 20 * spreads + spreads * smooth_field((8, 4, 14, 16), rng)
    gaps = np.broadcast_to(smooth_field((8, 1, 14, 16), rng, (0, 0, 2, 2)) > 0.8, truth.shape)
    result = golfjax.fill(
        xr.DataArray(np.where(gaps, np.nan, truth), dims=("time", "depth", "y", "x"), name="v")
    )
    scores = ((result.v - truth) / result.v_sd).where(gaps)
    sizes = np.sqrt((scores**2).mean(["time", "y", "x"]))
    assert sizes.min() > 0.65 and sizes.max() < 1.35


@pytest.mark.slow
def test_one_jump_does_not_widen_every_interval():
    truth = 0.05 * red(np.random.default_rng(0), 300) + 3 * (HOURS > 700)
    result = golfjax.fill(series(truth))
    assert np.mean((result.v_upper - result.v_lower)[GAPS]) < 0.15
    assert coverage(result, "v", truth) > 0.85
