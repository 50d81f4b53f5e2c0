"""From coordinates to positions."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from golfjax._filling.interpret.axes import describe_axis


def axis_of(name, values):
    return describe_axis(xr.DataArray(np.zeros(len(values)), {name: values}), name)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("x", np.float32(170 + 0.001 * np.arange(50))),
        ("x", np.round(np.arange(50) / 24, 2)),
        ("x", 10**13 + 100 * np.arange(50)),
        ("x", 1e13 + 100.0 * np.arange(50)),
        ("x", 2**62 + 100 * np.arange(50)),
        ("time", pd.date_range("2001-01-01", periods=50, freq="MS")),
        ("time", pd.date_range("2001-01-01", periods=50, freq="ms")),
        ("time", xr.date_range("2001-02-20", periods=50, calendar="360_day", use_cftime=True)),
        ("time", xr.date_range("0004-02-20", periods=50, calendar="noleap", use_cftime=True)),
        ("lon", np.arange(150.0, 200)),
        ("lon", (np.arange(150.0, 200) + 180) % 360 - 180),
        ("lon", np.arange(-25.0, 25) % 360),
    ],
)
def test_evenly_spaced_coordinates_become_cells(name, values):
    axis = axis_of(name, values)
    np.testing.assert_array_equal(axis.positions[axis.places], np.arange(50))
    assert (axis.is_time, axis.periodic) == (name == "time", False)


def test_uneven_times_keep_their_spacing():
    times = np.datetime64("2020-01-01") + np.array([3, 0, 1, 2, 10])
    axis = axis_of("when", times)
    np.testing.assert_array_equal(axis.positions[axis.places], [3, 0, 1, 2, 10])


@pytest.mark.parametrize(
    ("values", "attrs", "positions"),
    [
        (
            [20210629.0, 20210630, 20210701, 20210701.5],
            {"units": "day as %Y%m%d.%f"},
            [0, 1, 2, 2.5],
        ),
        (
            [20210229.0, 20210230, 20210301],
            {"units": "day as %Y%m%d.%f", "calendar": "360_day"},
            [0, 1, 2],
        ),
        ([202011, 202012, 202101], {}, [0, 1, 2]),
        ([2020365, 2020366, 2021001], {}, [0, 1, 2]),
        (["2021-06-30", "2021-07-01", "2021-07-04"], {}, [0, 1, 4]),
        ([20210630, 20210631, 20210701], {"units": "s"}, [0, 1, 71]),
    ],
)
def test_stamps_are_dates(values, attrs, positions):
    array = xr.DataArray(np.zeros(len(values)), {"time": ("time", values, attrs)})
    np.testing.assert_array_equal(describe_axis(array, "time").positions, positions)
