import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scenes import observed

from golfjax._filling.options import Options
from golfjax._filling.plan.jobs import plan

HOURS = pd.date_range("2022-05-02", periods=500, freq="h")


def series(times):
    return pd.Series(np.random.default_rng(0).normal(size=len(times)), times, name="v")


def axis_of(data, **options):
    found = observed(data, **options)
    return found.array, " ".join(found.notes.lines + found.notes.warnings)


TWO_RATES = HOURS[:60].append(pd.date_range(HOURS[60], periods=100, freq="10min"))
AXES = {
    "hours": HOURS,
    "ten to the hour": HOURS + pd.Timedelta("50min"),
    "tenths of a second": pd.date_range("2022", periods=99, freq="100ms"),
    "weekdays": pd.bdate_range("2021-01-04", periods=300),
    "office hours": HOURS[(HOURS.hour > 8) & (HOURS.hour < 18) & (HOURS.day_of_week < 5)],
    "summers": (days := pd.date_range("2011", "2015"))[(days.month > 4) & (days.month < 10)],
    "no leap days": (days := pd.date_range("1981", "2021"))[(days.month != 2) | (days.day != 29)],
    "ends of months": pd.date_range("2001", periods=60, freq="ME"),
    "middles of months": pd.date_range("2001", periods=60, freq="MS") + pd.Timedelta("14D"),
    "years": pd.Index(np.arange(1950, 2020), name="year"),
    "two rates": TWO_RATES,
}


@pytest.mark.parametrize("name", AXES)
def test_absent_rows_are_gaps_and_the_calendars_own_absences_are_not(name):
    whole, absent = series(AXES[name]), [20, 21, 22, 41]
    array, said = axis_of(whole.drop(whole.index[absent]))
    np.testing.assert_array_equal(array[array.dims[0]], whole.index)
    np.testing.assert_array_equal(np.flatnonzero(array.isnull()), absent)
    assert "Absent steps are gaps: 4" in said


@pytest.mark.parametrize("seed", range(10))
def test_rows_lost_at_random_are_all_gaps(seed):
    is_kept = np.random.default_rng(seed).random(500) < 0.7
    is_kept[[0, -1]] = True
    np.testing.assert_array_equal(axis_of(series(HOURS)[is_kept])[0].notnull(), is_kept)


def test_step_overrides_the_calendar_and_the_search():
    days = series(AXES["weekdays"][:20])
    assert [axis_of(days, step=step)[0].size for step in (None, "auto", "1d")] == [20, 26, 26]
    assert axis_of(series(HOURS.delete(7)), step="none")[0].size == 499


@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day"])
def test_a_grid_keeps_its_axis_unless_step_is_given(calendar):
    months = xr.date_range("2015-01-01", periods=48, freq="MS", calendar=calendar)
    whole = xr.DataArray(
        np.random.default_rng(0).normal(size=(48, 3)), {"time": months, "x": [1, 2, 3]}
    )
    part = whole.drop_isel(time=[7, 20, 21, 33])
    array, said = axis_of(part)
    assert array.sizes["time"] == 44
    assert "lacks 4 steps" in said and "--step auto" in said
    for step in ("auto", "1month"):
        xr.testing.assert_equal(axis_of(part, step=step)[0], part.reindex(time=months))


def test_a_covariate_or_a_mask_with_its_own_steps_keeps_the_axis():
    frame = series(HOURS.delete(7)).to_frame().assign(w=np.arange(499.0) ** 0.5)
    for option in ({"covariate": "w"}, {"mask": np.ones(499)}):
        array, said = axis_of(frame, var="v", **option)
        assert array.size == 499 and "lacks 1 steps" in said


def test_stamps_a_few_seconds_off_are_one_step():
    rng, times = np.random.default_rng(0), pd.date_range("2022", periods=60, freq="10min")
    values = rng.normal(size=(3, 60))
    late = np.tile(times, 3) + pd.to_timedelta(rng.uniform(-5, 20, 180), "s")
    table = pd.DataFrame({"t": late, "Ort": np.repeat(list("abc"), 60), "v": values.ravel()})
    array, said = axis_of(table)
    np.testing.assert_array_equal(array.t, times)
    np.testing.assert_array_equal(array.T, values)
    assert "rounded to steps of 10min" in said


@pytest.mark.parametrize("as_grid", [False, True])
def test_readings_on_one_step_are_averaged_without_markers_and_round_the_circle(as_grid):
    times = pd.Timestamp("2022") + pd.to_timedelta([0, 2, 9, 11, 12, 41], "min")
    frame = pd.DataFrame({"a": [1, 2, 3, -9999, 5, 6.0], "b": [350, 6, 90, 100, 110, 200.0]}, times)
    data = frame.rename_axis("time").to_xarray() if as_grid else frame
    found = observed(data, var=["a", "b"], step="10min", nodata=-9999, circular="b=360")
    a, b = (quantity.array for quantity in found.quantities)
    np.testing.assert_array_equal(a.time, pd.date_range("2022", periods=5, freq="10min"))
    np.testing.assert_allclose(a, [1.5, 4, np.nan, np.nan, 6])
    np.testing.assert_allclose(b, [358, 100, np.nan, np.nan, 200])
    assert "b has 5 readings that share a step" in " ".join(found.notes.lines)


@pytest.mark.parametrize(("step", "rule"), [("1d", "D"), ("1month", "MS")])
def test_a_day_or_a_month_takes_what_falls_in_it(step, rule):
    hourly = series(pd.date_range("2022-01-20 05:00", periods=2000, freq="h"))
    expected = hourly.resample(rule).mean()
    array = axis_of(hourly, step=step)[0]
    np.testing.assert_array_equal(array.time, expected.index)
    np.testing.assert_allclose(array, expected)


def test_a_step_that_makes_a_vast_axis_is_refused():
    with pytest.raises(MemoryError, match="longer --step"):
        axis_of(series(HOURS), step="1ms")


@pytest.mark.parametrize("order", ["as written", "newest first", "sorted", "one is absent"])
def test_the_hour_that_comes_twice_goes_by_the_order_of_the_rows(order):
    truth = series(pd.date_range("2022-10-29 20:00", periods=24, freq="30min", tz="Europe/Paris"))
    truth = truth.mask(np.arange(24) == 13) if order == "one is absent" else truth
    local = truth.tz_localize(None).dropna()
    local = {"newest first": local[::-1], "sorted": local.sort_index(kind="stable")}.get(
        order, local
    )
    with pytest.raises(ValueError, match="--timezone"):
        axis_of(local)
    for data in (local, truth):  # times with a zone keep it
        array = axis_of(data, timezone="Europe/Paris")[0]
        np.testing.assert_array_equal(array.time, truth.index.tz_convert(None))
        np.testing.assert_array_equal(array, truth)


def test_a_time_that_a_zone_skips_is_named():
    winter = series(pd.date_range("2022-03-27", periods=9, freq="h"))
    with pytest.raises(ValueError, match=r"no 2022-03-27 02:00:00 in Europe/Paris.*UTC\+1"):
        axis_of(winter, timezone="Europe/Paris")
    assert axis_of(winter, timezone="UTC+1")[0].time[0] == np.datetime64("2022-03-26T23")


@pytest.mark.parametrize("stray", ["2201-05-10 08:00", "1970-01-01 00:00"])
@pytest.mark.parametrize("step", [None, "1h"])
def test_a_stray_date_is_named_and_does_not_hide_the_day(stray, step):
    data = 0.1 * series(HOURS) + np.sin(2 * np.pi * np.arange(500) / 24)
    found = observed(data.rename({HOURS[200]: pd.Timestamp(stray)}), step=step)
    assert (found.array.size, found.array.count()) == (501, 500)
    assert stray in found.notes.warnings[0]
    [job] = plan(found, Options())
    assert job.plan.season.season.periods == [24]


def test_a_gaps_length_goes_by_the_local_step():
    data = series(TWO_RATES)
    data.iloc[[20, 30, 31, *range(80, 86), *range(100, 107)]] = np.nan
    keep = observed(data, max_gap="1h").quantities[0].keep
    np.testing.assert_array_equal(np.flatnonzero(~keep), [30, 31, *range(100, 107)])
