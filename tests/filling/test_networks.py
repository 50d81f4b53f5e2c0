"""Stations, wide tables and several variables, from end to end."""

import dense
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scenes import command, fill_file, observed, quick_fill, rmse, smooth_field
from scipy.spatial.transform import Rotation

import golfjax
from golfjax._estimator.links import learner
from golfjax._estimator.structure.cycles import find_cycles
from golfjax._filling.interpret.axes import describe_axis
from golfjax._filling.validation.scores import score_fill


@pytest.fixture
def gauges(tmp_path):
    rng, days = np.random.default_rng(0), pd.date_range("2020-01-01", periods=40)
    values = rng.normal(size=(40, 1)).cumsum(0) + 0.2 * rng.normal(size=(40, 5))
    table = pd.DataFrame(values, pd.Index(days, name="date"), [f"S{i}" for i in range(5)])
    table.mask(rng.uniform(size=values.shape) < 0.2).to_csv(tmp_path / "gauges.csv")
    places = {"name": table.columns, "lat": rng.uniform(50, 51, 5), "lon": rng.uniform(3, 4, 5)}
    pd.DataFrame(places)[::-1].to_csv(tmp_path / "sites.csv", index=False)
    return table


def test_a_wide_table_comes_back_in_its_own_layout(gauges, tmp_path):
    flags = "--sites", tmp_path / "sites.csv"
    result = pd.read_csv(fill_file(tmp_path / "gauges.csv", tmp_path / "out.csv", *flags))
    assert list(result)[:7] == ["date", *gauges, "S0_sd"]
    assert np.abs(result[list(gauges)].values - gauges.values).max() < 1


def test_a_pattern_picks_columns_and_each_needs_a_site(gauges, tmp_path, capsys):
    found = observed(tmp_path / "gauges.csv", var="S[13]", sites=tmp_path / "sites.csv")
    assert [quantity.name for quantity in found.quantities] == ["S1", "S3"]
    places = pd.read_csv(tmp_path / "sites.csv").set_index("name")
    np.testing.assert_allclose(found.sites.lat, places.lat[["S1", "S3"]])
    places.drop("S2").to_csv(tmp_path / "sites.csv")
    flags = "--sites", tmp_path / "sites.csv", "-o", tmp_path / "out.csv"
    assert command("fill", tmp_path / "gauges.csv", *flags) == 1
    assert "one row for each of S2" in capsys.readouterr().err


def test_turning_the_globe_changes_no_covariance():
    points = Rotation.random(20, 0).apply([1, 0, 0])

    def covariance(x, y, z):
        coords = {
            "lat": ("site", np.degrees(np.arcsin(z))),
            "lon": ("site", np.degrees(np.arctan2(y, x))),
        }
        axis = describe_axis(xr.DataArray(x, coords, "site"), "site")
        model = golfjax.models.pooled(np.zeros(1), [axis.positions])
        parts = model.process(model.initial_values(np.zeros((1, 20))))._unbatched()[0]
        matrix = dense.covariance(parts.loadings.matrices, parts.kernel, np.zeros(1), 0)
        return matrix[np.ix_(axis.places, axis.places)]

    turned = Rotation.random(None, 1).apply(points)
    np.testing.assert_allclose(covariance(*points.T), covariance(*turned.T), atol=1e-8)


@pytest.mark.parametrize("is_dated", [True, False])
def test_a_day_is_found_by_the_calendar_or_the_spectrum(is_dated):
    hours = np.arange(24 * 20)
    values = np.sin(2 * np.pi * hours / 24)[:, None] + np.random.default_rng(0).normal(
        size=(480, 3)
    )
    time = np.datetime64("2020-01-01", "ns") + hours * np.timedelta64(1, "h") if is_dated else hours
    axis = describe_axis(xr.DataArray(hours, {"time": time}), "time")
    assert find_cycles(values, axis) == [24 if is_dated else pytest.approx(24, rel=0.01)]


@pytest.mark.slow
def test_a_second_variable_in_other_units_informs_the_first():
    rng = np.random.default_rng(0)
    air = smooth_field((12, 14, 15), rng)
    skin = 300 - 40 * (air + 0.1 * smooth_field(air.shape, rng))
    gaps = smooth_field(air.shape, rng) > 0.3
    fields = {
        "air": np.where(rng.uniform(size=air.shape) < 0.1, np.nan, air),
        "skin": np.where(gaps, np.nan, skin),
    }
    data = xr.Dataset({name: (("time", "y", "x"), values) for name, values in fields.items()})
    both = golfjax.fill(data, var=["air", "skin"])
    assert rmse(both.skin, skin, gaps) < 0.5 * rmse(quick_fill(data, var="skin").skin, skin, gaps)
    assert score_fill(both, "skin", np.where(gaps, skin, np.nan))["coverage"] > 0.88


def network(rng, twins):
    places = rng.uniform(0, 5, (20, 2))
    root = np.linalg.cholesky(dense.kernel_matrix(golfjax.Matern12(2.0), places, places))
    along = dense.kernel_matrix(golfjax.Matern12(5.0), np.arange(400.0), np.arange(400.0))
    field = np.linalg.cholesky(along) @ rng.normal(size=(400, 20)) @ root.T
    if twins:  # alike whatever their distance
        field[:, 10:] = field[:, :10] + 0.2 * field[:, 10:]
    coords = {"x": ("station", places[:, 0]), "y": ("station", places[:, 1])}
    return xr.DataArray(field, coords, ("time", "station"), "v")


@pytest.mark.slow
@pytest.mark.parametrize(("twins", "most"), [(True, 0.7), (False, 1.02)])
def test_links_gain_where_there_are_any_and_cost_little_elsewhere(twins, most, monkeypatch):
    """They are forced on, so that the test does not rest on the rule that leaves them out."""
    rng = np.random.default_rng(0)
    truth, gaps = network(rng, twins), np.repeat(rng.uniform(size=(80, 20)) < 0.25, 5, 0)
    scores = {}
    for least in (-np.inf, np.inf):
        monkeypatch.setattr(learner, "_LEAST_GAIN", least)
        monkeypatch.setattr(learner, "_LEAST_TOTAL_GAIN", least)
        result = golfjax.fill(truth.where(~gaps))
        scores["learned links" in result.golfjax_summary] = score_fill(
            result, "v", truth.where(gaps).values
        )
    assert scores[True]["rmse"] < most * scores[False]["rmse"]
    assert 0.92 <= scores[True]["coverage"] <= 0.975


@pytest.mark.slow
def test_a_site_with_no_data_varies_as_the_levels_of_the_others_do():
    rng = np.random.default_rng(0)
    truth = network(rng, False)[:60] + 5 * rng.normal(size=20)
    gaps = np.broadcast_to(np.arange(20) < 4, truth.shape)
    result = golfjax.fill(truth.where(~gaps))
    assert "4 sites were never observed" in result.golfjax_summary
    assert 3 < result.v_sd.values[gaps].mean() < 9
