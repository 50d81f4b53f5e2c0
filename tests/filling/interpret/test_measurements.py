"""What is taken from the metadata and the options, before any fit."""

import itertools

import numpy as np
import pytest
import xarray as xr
from scenes import GAPS, IMAGE, observed

POSITIVE = ((IMAGE - IMAGE.min()) / 10).drop_attrs().rename("v")
OPEN = -np.inf, np.inf


def quantity(data, **options):
    found = observed(data, **options)
    return found.quantities[0], " ".join(found.notes.lines), " ".join(found.notes.warnings)


@pytest.mark.parametrize(
    ("attrs", "bounds", "period"),
    [
        ({}, OPEN, None),
        ({"standard_name": "relative_humidity", "units": "%"}, (0, 100), None),
        ({"standard_name": "sea_ice_area_fraction", "units": "1"}, (0, 1), None),
        ({"standard_name": "precipitation_amount"}, (0, np.inf), None),
        ({"units": "ug m-3"}, (0, np.inf), None),
        ({"units": "degC"}, OPEN, None),
        ({"long_name": "precipitation anomaly", "units": "mm"}, OPEN, None),
        ({"valid_range": [-50.0, 50.0]}, OPEN, None),
        ({"standard_name": "wind_from_direction", "units": "degree"}, OPEN, 360),
        ({"long_name": "wave direction", "units": "rad"}, OPEN, 2 * np.pi),
        ({"long_name": "directional spread", "units": "degree"}, OPEN, None),
    ],
)
def test_bounds_and_angles_come_from_the_metadata_and_are_said(attrs, bounds, period):
    found, said, _ = quantity(POSITIVE.assign_attrs(attrs))
    assert (found.bounds, found.period) == (bounds, period)
    assert ("--bounds" in said, "--circular" in said) == (bounds != OPEN, bool(period))
    off = quantity(POSITIVE.assign_attrs(attrs), bounds="none", circular="none")[0]
    assert (off.bounds, off.period) == (OPEN, None)


def test_a_valid_range_is_a_bound_where_the_data_reach_it():
    found = quantity(POSITIVE.clip(max=0.5).assign_attrs(valid_range=[-1.0, 0.5]))[0]
    assert found.bounds == (-np.inf, 0.5)


@pytest.mark.parametrize("zeros, bounds", [(2, OPEN), (5, (0, np.inf))])
def test_a_pile_of_zeros_is_a_bound_and_a_few_strays_are_not(zeros, bounds):
    values = np.random.default_rng(0).uniform(0.1, 1, (100, 100))
    values[:zeros, 0] = 0
    values[-1, -1] = np.nan
    assert quantity(xr.DataArray(values, dims=("y", "x"), name="v"))[0].bounds == bounds


def test_an_observation_beyond_a_bound_is_an_error_only_if_the_bound_was_given():
    data = (POSITIVE - 0.1).assign_attrs(standard_name="precipitation_amount")
    found, _, warned = quantity(data)
    assert found.bounds == OPEN
    assert "that bound is not used" in warned
    with pytest.raises(ValueError, match="lie outside the bounds 0 to inf"):
        quantity(data, bounds="0,")


def with_errors(errors):
    stated = IMAGE.copy(data=errors * np.ones(IMAGE.shape))
    stated.attrs = {"standard_name": "sea_surface_temperature standard_error"}
    return xr.Dataset({"sst": IMAGE.assign_attrs(ancillary_variables="sigma"), "sigma": stated})


def test_declared_errors_are_used_and_are_no_candidates_to_fill():
    errors = np.linspace(0.1, 0.5, 15)
    found, said, _ = quantity(with_errors(errors))
    np.testing.assert_allclose(found.error, errors * ~GAPS)
    assert "are sigma" in said
    assert quantity(with_errors(errors), error="none")[0].error is None
    assert quantity(with_errors(errors), error=0.7)[0].error.max() == 0.7


def test_negative_and_missing_errors_are_named():
    errors = np.linspace(0.1, 0.5, 15)
    with pytest.raises(ValueError, match="negative error"):
        quantity(with_errors(errors - 0.2))
    errors[0] = np.nan
    found, _, warned = quantity(with_errors(errors))
    assert f"no error for {np.sum(~GAPS[:, 0])} observations" in warned
    np.testing.assert_allclose(found.error[~GAPS[:, 0], 0], 0.5)


@pytest.mark.parametrize("kind", ["flag_values", "flag_masks"])
def test_quality_flags_are_listed_and_never_guessed(kind):
    codes = np.array([1, 2, 4], np.int8)
    flags = IMAGE.copy(data=np.random.default_rng(0).choice(codes, IMAGE.shape))
    flags.attrs = {kind: codes, "flag_meanings": "good marginal cloud"}
    data = xr.Dataset({"sst": IMAGE.assign_attrs(ancillary_variables="qc"), "qc": flags})
    found, _, warned = quantity(data)
    assert found.array.count() == IMAGE.count()
    assert "good, marginal, cloud" in warned
    assert "--quality qc=" in warned
    for choice in ("qc=good,marginal", "qc=1,2", {"qc": ["good", 2]}):
        found = quantity(data, quality=choice)[0]
        np.testing.assert_array_equal(found.array.isnull(), GAPS | (flags == 4))
    with pytest.raises(ValueError, match="choose from: good, marginal, cloud"):
        quantity(data, quality="qc=best")


def short_runs(seen, longest):
    kept, start = seen.copy(), 0
    for is_seen, run in itertools.groupby(seen):
        stop = start + len(list(run))
        kept[start:stop] = is_seen or (start > 0 and stop < len(seen) and stop - start <= longest)
        start = stop
    return kept


@pytest.mark.parametrize("seed", range(5))
def test_max_gap_keeps_just_the_short_runs(seed):
    rng = np.random.default_rng(seed)
    seen, hours = rng.uniform(size=(30, 9)) < 0.45, np.arange(30) * np.timedelta64(2, "h")
    coords = {"time": np.datetime64("2020-01-01", "ns") + hours, "x": range(9)}
    data = xr.DataArray(np.where(seen, rng.normal(size=seen.shape), np.nan), coords)
    down, across = (np.apply_along_axis(short_runs, axis, seen, 3) for axis in (0, 1))
    for given, expected in [(3, down | across), ("x=3", across), ("6h", down), ("time=7h", down)]:
        np.testing.assert_array_equal(quantity(data, max_gap=given)[0].keep, expected)


def test_mask_observed_keeps_the_sites_that_were_seen_unless_a_variable_has_that_name():
    stack = xr.concat([IMAGE, IMAGE.roll(lon=1)], "time").to_dataset()
    found = quantity(stack, mask="observed")[0]
    np.testing.assert_array_equal(found.keep[0], ~(GAPS & np.roll(GAPS, 1, 1)))
    stack["observed"] = IMAGE.lon * 0 + 1
    assert quantity(stack, mask="observed")[0].keep.all()


@pytest.mark.parametrize(
    "options",
    [
        {"bounds": "5,1"},
        {"circular": -1},
        {"error": "-2"},
        {"quality": "good"},
        {"max_gap": "soon"},
    ],
    ids=str,
)
def test_a_bad_phrase_shows_a_good_one(options):
    with pytest.raises(ValueError, match="Give"):
        observed(IMAGE, **options)
