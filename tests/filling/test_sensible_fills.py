"""Fills that a person would accept: of columns that bind each other, and of awkward records."""

import numpy as np
import pandas as pd
import pytest
from scenes import observed, quick_fill
from scipy.ndimage import gaussian_filter1d

import golfjax

ROWS = 120
DAYS = pd.date_range("2023-03-01", periods=ROWS, name="date")
GAPS = np.arange(ROWS) % 15 > 11
GAPS[-3:] = False


def smooth(seed, columns=1):
    values = gaussian_filter1d(np.random.default_rng(seed).normal(size=(ROWS, columns)), 2, 0)
    return (values / values.std()).squeeze()


@pytest.mark.slow
def test_shares_keep_their_sum_unless_bounds_are_turned_off():
    amounts = np.exp(0.5 * smooth(0, 3))
    truth = pd.DataFrame(100 * amounts / amounts.sum(1, keepdims=True), DAYS, list("abc")).round(2)
    gaps = np.column_stack([GAPS, np.roll(GAPS, 2), np.roll(GAPS, 7)])
    result = quick_fill(truth.mask(gaps), ensemble=3)
    assert "a + b + c = 100" in result.golfjax_summary
    for end in ("", "_ensemble"):
        np.testing.assert_allclose(sum(result[name + end] for name in "abc"), 100, atol=0.02)
    np.testing.assert_allclose(result.c, truth.c, atol=0.02)
    assert (result.c_sd == 0).all()
    is_open = gaps[:, 0] & gaps[:, 1]
    np.testing.assert_array_equal(result.a_sd > 0.02, is_open)
    assert np.sqrt(np.mean(((result.a - truth.a) / result.a_sd)[is_open] ** 2)) < 2
    free = quick_fill(truth.mask(gaps), bounds="none")
    assert np.abs(free.a + free.b + free.c - 100).max() > 0.05


def test_a_minimum_never_passes_its_maximum():
    middle, span = 9 * smooth(0), np.random.default_rng(1).exponential(2, ROWS)
    truth = pd.DataFrame({"tmin": middle - span / 2, "tmax": middle + span / 2, "other": smooth(2)})
    gaps = np.column_stack([GAPS, np.roll(GAPS, 2), 0 * GAPS]) > 0
    result = quick_fill(truth.set_index(DAYS).mask(gaps), ensemble=5)
    alone = gaps[:, 0] ^ gaps[:, 1]
    assert (result.tmin_upper <= result.tmax_lower)[alone].all()
    assert (result.tmin_ensemble <= result.tmax_ensemble).all()


def test_a_step_in_a_gap_leaves_room_for_either_level():
    truth = np.where(np.arange(ROWS) < 58, 1.0, 9.0)
    result = quick_fill(pd.Series(truth, DAYS, name="v").mask(GAPS))
    assert (np.abs(result.v - truth) <= 2 * result.v_sd + 1e-3).all()


@pytest.mark.filterwarnings("ignore:Every observation")
def test_one_observation_gives_no_certainty():
    with pytest.warns(UserWarning, match="only a guess"):
        result = quick_fill(pd.Series(np.where(np.arange(ROWS) == 9, 5.0, np.nan), DAYS, name="v"))
    assert (result.v == 5).all() and (result.v_upper - result.v_lower)[10:].min() > 5


def test_a_stuck_sensor_is_named():
    series = pd.Series(smooth(0), DAYS, name="road").round(2)
    series.iloc[45:72] = 0.37
    with pytest.warns(UserWarning, match=r"stuck: road \(0.37 for 27 steps from 2023-04-15"):
        quick_fill(series.mask(np.isin(np.arange(ROWS), [72, 73])))


def test_a_longitude_is_an_angle_only_where_it_meets_the_seam():
    east = 178 + np.arange(ROWS) / 30

    def period(longitudes):
        track = pd.DataFrame({"lat": smooth(0), "lon": longitudes}, DAYS).mask(np.c_[GAPS, GAPS])
        return observed(track).quantities[1].period

    assert period((east + 180) % 360 - 180) == 360
    assert period(east - 100) is None


@pytest.mark.slow
def test_sparse_sales_keep_their_mean_and_stay_above_zero():
    rng = np.random.default_rng(0)
    days = pd.date_range("2023", periods=3 * ROWS)
    gaps = np.tile(GAPS, 3)
    sales = pd.Series((rng.random(len(days)) < 0.25) * (1.0 + rng.poisson(2, len(days))), days)
    result = golfjax.fill(sales.rename("sold").mask(gaps), quiet=True)
    assert result.sold_lower.min() == 0 and (result.sold <= result.sold_upper).all()
    np.testing.assert_allclose(result.sold[gaps].mean(), sales[~gaps].mean(), rtol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_sudden_floods_neither_wet_a_dry_spell_nor_explode(seed):
    rng = np.random.default_rng(seed)
    age = np.arange(12 * ROWS) % 130
    sizes = np.repeat(rng.lognormal(8, 1.5, 20), 130)[: len(age)]
    truth = np.floor(sizes * age**2 * np.exp(-age / 3))
    gaps = np.tile(GAPS, 12)
    flow = pd.Series(truth, pd.date_range("2019", periods=len(age)), name="discharge")
    filled = golfjax.fill(flow.mask(gaps), quiet=True).discharge.values
    assert filled[gaps & (age > 80) & (age < 115)].mean() < 1e-3 * truth.mean()
    assert filled.max() < 10 * truth.max()


@pytest.mark.slow
def test_a_dry_river_and_a_collapse_stay_low():
    flood = np.exp(9 - np.arange(ROWS) / 6 + 0.3 * smooth(0))
    flow = pd.Series(np.where(flood < 1, 0, flood.round(1)), DAYS, name="discharge")
    result = golfjax.fill(flow.mask(GAPS), quiet=True)
    assert "log(y + " in result.golfjax_summary
    assert result.discharge[70:].max() < 1e-3 * flow.mean()


@pytest.mark.slow
def test_censored_cells_stay_beyond_their_limit_and_inform_their_neighbours():
    truth = 2 + smooth(0)
    cells = pd.Series(truth.round(2), DAYS, name="nitrate").astype(str).mask(truth < 1.2, "<1.2")
    result = quick_fill(cells.mask(GAPS))
    censored = (truth < 1.2) & ~GAPS
    assert (result.nitrate_upper[censored] <= 1.2 + 1e-9).all()
    assert result.nitrate_filled[censored].all()
    assert np.abs(result.nitrate - truth)[censored].mean() < np.abs(1.2 - truth)[censored].mean()


def test_months_across_the_columns_are_one_series(tmp_path):
    series = pd.Series(smooth(0), pd.date_range("2001", periods=ROWS, freq="MS"), name="v")
    series = series.mask(GAPS)
    months = list(series.index[:12].strftime("%b"))
    table = pd.DataFrame(
        series.values.reshape(10, 12), pd.RangeIndex(2001, 2011, name="Year"), months
    )
    result = quick_fill(table, save_fit=tmp_path / "fit.nc")
    assert dict(result.sizes) == {"Year": 10}
    for own in (result, quick_fill(table, fit=tmp_path / "fit.nc")):
        np.testing.assert_allclose(
            own[months].to_dataframe().values.ravel(), quick_fill(series).v, atol=0.02
        )
