"""Bounds, angles, errors and outliers, from end to end."""

import numpy as np
import pytest
import xarray as xr
from scenes import GAPS, IMAGE, TRUTH, quick_fill, rmse, smooth_field

import golfjax
from golfjax._estimator.structure.texture import choose_transform

SHAPE = 16, 14, 15


def hidden(values, rng, **attrs):
    gaps = rng.uniform(size=values.shape) < 0.3
    data = xr.DataArray(np.where(gaps, np.nan, values), dims=("time", "y", "x"), attrs=attrs)
    return data.rename("v"), gaps


def covered(result, truth, gaps):
    return float(((result.v_lower <= truth) & (truth <= result.v_upper)).values[gaps].mean())


def test_every_output_respects_the_bounds():
    result = quick_fill(IMAGE.clip(279, 281), bounds=(279, 281), ensemble=3, smooth=True, draws=16)
    for name in ("sst", "sst_lower", "sst_upper", "sst_ensemble", "sst_smooth"):
        assert 279 <= result[name].min() <= result[name].max() <= 281
    assert (result.sst_upper.values[GAPS] == 281).any()
    np.testing.assert_array_equal(result.sst.values[~GAPS], IMAGE.clip(279, 281).values[~GAPS])


@pytest.mark.slow
def test_angles_are_filled_across_north_and_scored_on_the_circle():
    angles = (10 * (IMAGE - 280) % 360).assign_attrs(
        standard_name="wind_from_direction", units="degree"
    )
    result = quick_fill(angles, ensemble=2)
    assert np.abs((result.sst - 10 * (TRUTH - 280) + 180) % 360 - 180).max() < 10
    assert all(0 <= result[name].min() <= result[name].max() <= 360 for name in result)
    scores = golfjax.validate(angles, method="map", draws=100, quiet=True)
    assert scores.rmse.max() < 15
    assert scores.coverage.sel(predictor="golfjax") > 0.8


@pytest.mark.parametrize(("power", "expected"), [(1, "none"), (2, "sqrt"), (None, "log")])
def test_the_transform_is_the_one_that_made_the_data(power, expected):
    field = smooth_field((200, 200), np.random.default_rng(0))
    values = (field + 5) ** power if power else np.exp(field)
    values = np.maximum(field + 2, 0.01) ** 2 if power == 2 else values
    assert choose_transform(values, values.min(), 0, np.inf).name == expected


@pytest.mark.parametrize("missing", [0, 0.5])
def test_gaps_do_not_change_the_transform_of_counts_at_unlike_stations(missing):
    rng = np.random.default_rng(0)
    day = np.exp(np.sin(np.arange(2000) / 30))
    counts = rng.poisson(np.outer(day, 2000 * rng.lognormal(0, 2, 20))).astype(float)
    counts[rng.random(counts.shape) < missing] = np.nan
    assert choose_transform(counts, np.nanmin(counts), 0, np.inf).name == "sqrt"


def test_errors_in_proportion_get_a_logarithm_within_one_order_of_magnitude():
    rng = np.random.default_rng(0)
    values = np.exp(0.7 * np.sin(np.arange(4000) / 200) + rng.normal(0, 0.05, 4000))[:, None]
    assert choose_transform(values, values.min(), 0, np.inf).name == "log"


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_missing_value_of_r_is_a_gap_like_any_other():
    signalling = np.array(0x7FF00000000007A2, np.uint64).view(float)
    values = np.where(IMAGE.isnull(), signalling, IMAGE)
    found = quick_fill(IMAGE.copy(data=values), bounds=(0, 400))
    xr.testing.assert_equal(found, quick_fill(IMAGE.astype(float), bounds=(0, 400)))


@pytest.mark.slow
def test_rain_is_never_negative_and_beats_the_gaussian_fill():
    rng = np.random.default_rng(0)
    rain = np.maximum(2 * smooth_field(SHAPE, rng), 0) ** 2
    data, gaps = hidden(rain, rng, standard_name="precipitation_amount")
    result, plain = golfjax.fill(data), quick_fill(data, bounds="none", transform="none")
    assert plain.v.min() < 0 <= result.v_lower.min()
    assert rmse(result.v, rain, gaps) < rmse(plain.v, rain, gaps)
    assert covered(result, rain, gaps) > 0.92


@pytest.mark.slow
def test_stated_errors_give_a_better_fill_and_a_smooth_field():
    rng = np.random.default_rng(0)
    field, errors = smooth_field(SHAPE, rng), rng.choice([0.05, 1.0], SHAPE)
    data, gaps = hidden(field + errors * rng.normal(size=SHAPE), rng)
    result = golfjax.fill(data, error=errors, smooth=True)
    assert rmse(result.v, field, gaps) < 0.8 * rmse(quick_fill(data).v, field, gaps)
    assert 0.92 <= covered(result, field, gaps) <= 0.985
    np.testing.assert_array_equal(result.v.values[~gaps], data.values[~gaps])
    scores = ((result.v_smooth - field) / result.v_smooth_sd).values[~gaps & (errors == 1)]
    assert scores.std() == pytest.approx(1, abs=0.2)


@pytest.mark.slow
def test_outliers_are_suggested_flagged_and_kept():
    rng = np.random.default_rng(0)
    field, is_bad = smooth_field(SHAPE, rng), rng.uniform(size=SHAPE) < 0.02
    data, gaps = hidden(field - 8 * is_bad, rng)
    with pytest.warns(UserWarning, match="--outliers"):
        trusting = quick_fill(data)
    result = golfjax.fill(data, outliers=True)
    assert rmse(result.v, field, gaps) < 0.5 * rmse(trusting.v, field, gaps)
    assert result.v_outlier.values[is_bad & ~gaps].mean() > 0.9
    assert result.v_outlier.values[~is_bad & ~gaps].mean() < 0.01
    np.testing.assert_array_equal(result.v.values[~gaps], data.values[~gaps])
