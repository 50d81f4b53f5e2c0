"""Coordinates and stored values, up to the scene that the model sees."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scenes import GAPS, IMAGE, TRUTH

from golfjax._filling.axes import describe_axis
from golfjax._filling.design import choose_design
from golfjax._filling.options import Options
from golfjax._filling.request import read_request
from golfjax._filling.scene import arrange

DEFAULTS = Options(*[None] * 8, "mcmc", "joint", None, None, 1, 0, 0.95, 0)


def scene_of(data, periodic=None, along=None, **options):
    request = read_request(data, **options)
    return arrange(
        request.array,
        request.keep,
        periodic=periodic,
        along=along,
    )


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
    "lon",
    [
        np.arange(0, 360, 30),
        np.arange(-180, 180, 30),
        np.arange(0, 361, 30),
        np.arange(-180, 181, 30),
    ],
)
def test_global_longitudes_are_periodic_in_any_convention(lon):
    values = np.arange(3.0)[:, None] + lon % 360
    scene = scene_of(xr.DataArray(values, {"lat": [0, 1, 2], "lon": lon}))
    assert [(axis.name, axis.periodic) for axis in scene.axes] == [("lat", False), ("lon", True)]
    np.testing.assert_array_equal(scene.values, np.arange(3.0)[:, None] + np.arange(0, 360, 30))
    np.testing.assert_array_equal(scene.restore(scene.values), values)


def test_a_repeated_meridian_shares_its_observations():
    array = xr.DataArray(
        [[np.nan, 1, 2, 3, 9], [5, 6, 7, 8, np.nan]], {"lat": [0, 1], "lon": [0, 90, 180, 270, 360]}
    )
    np.testing.assert_array_equal(scene_of(array).values[:, 0], [9, 5])


def test_periodic_can_be_set_either_way():
    ring = xr.DataArray(np.eye(3, 4), {"lat": [0, 1, 2], "lon": [0, 90, 180, 270]})
    assert not any(axis.periodic for axis in scene_of(ring, "none").axes)
    assert scene_of(IMAGE, "lon").axes[1].periodic


@pytest.mark.parametrize("seed", range(25))
def test_any_layout_is_restored_exactly(seed):
    rng = np.random.default_rng(seed)
    sizes = dict(
        zip(
            rng.permutation(["time", "y", "x", "z"]).tolist(),
            rng.integers(1, 6, rng.integers(1, 5)),
            strict=False,
        )
    )
    coords = {
        dim: rng.permutation(np.cumsum(rng.uniform(1, 3, size))) for dim, size in sizes.items()
    }
    array = xr.DataArray(rng.normal(size=tuple(sizes.values())), coords, list(sizes))
    keep = rng.uniform(size=array.shape) < 0.7
    keep.flat[0] = True
    scene = scene_of(array, mask=keep)
    np.testing.assert_array_equal(scene.restore(scene.values)[keep], array.values[keep])
    assert scene.observed.sum() == keep.sum()
    twin = scene_of(array.where(keep).sortby(list(sizes)).T, mask=array.copy(data=keep))
    np.testing.assert_array_equal(twin.values, scene.values)


def test_stations_become_scattered_sites():
    coords = {"lat": ("station", [50.0, 48, 49]), "lon": ("station", [179.0, -179, 180])}
    scene = scene_of(xr.DataArray(np.eye(3, 5), coords, ("station", "time")))
    positions = scene.axes[1].positions[scene.axes[1].places]
    np.testing.assert_allclose(
        positions, np.c_[[2, 0, 1], np.array([0, 2, 1]) * np.cos(np.radians(49))] / 2
    )


def test_an_unlabelled_stack_runs_along_its_images():
    stack = TRUTH.values[..., None] + 5 * np.random.default_rng(0).normal(size=4)
    assert scene_of(stack).axes[0].name == "dim_2"


def test_rank_counts_follow_the_users_dimensions():
    scene = scene_of(xr.DataArray(np.arange(270.0).reshape(9, 5, 6), dims=("x", "time", "y")))
    assert [axis.name for axis in scene.axes] == ["time", "y", "x"]
    assert choose_design(scene, scene.values, replace(DEFAULTS, rank=(8, 2))).ranks == [2, 8]


def test_a_daily_cycle_is_found_and_red_noise_has_none():
    rng = np.random.default_rng(0)
    walk = rng.normal(size=(120, 4, 5)).cumsum(0)

    def periods(values):
        scene = scene_of(xr.DataArray(values, dims=("time", "y", "x")))
        return [
            c
            for c in choose_design(scene, scene.values, DEFAULTS).components
            if not isinstance(c, str)
        ]

    assert periods(walk) == []
    assert periods(walk + 9 * np.sin(np.arange(120) * np.pi / 12)[:, None, None]) == [
        pytest.approx(24, rel=0.02)
    ]


PACKED = {"dtype": "int16", "scale_factor": 1 / 64, "add_offset": 280.0}
STORED = {
    "fill value": (IMAGE, {"_FillValue": -9999.0}),
    "missing value": (
        TRUTH.where(~GAPS, -1).assign_attrs(missing_value=-1.0),
        {"_FillValue": None},
    ),
    "packed": (IMAGE, PACKED | {"_FillValue": -32768}),
    "valid range": (TRUTH.where(~GAPS, 1e4).assign_attrs(valid_range=[200.0, 400.0]), {}),
    "valid minimum": (TRUTH.where(~GAPS, 0).assign_attrs(valid_min=float(TRUTH.min())), {}),
    "packed valid range": (
        TRUTH.where(~GAPS, 380).assign_attrs(valid_range=np.int16([-640, 640])),
        PACKED | {"_FillValue": -32768},
    ),
    "unpacked valid range": (
        TRUTH.where(~GAPS, 380).assign_attrs(valid_range=[270.0, 290.0]),
        PACKED | {"_FillValue": -32768},
    ),
}


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA", "NETCDF4"])
@pytest.mark.parametrize("case", STORED)
def test_declared_gaps_and_packing(case, form, tmp_path):
    array, encoding = STORED[case]
    array.to_netcdf(tmp_path / "a.nc", engine="netcdf4", format=form, encoding={"sst": encoding})
    np.testing.assert_array_equal(read_request(tmp_path / "a.nc").array, IMAGE)
    np.testing.assert_array_equal(
        read_request(xr.load_dataset(tmp_path / "a.nc", decode_cf=False)).array, IMAGE
    )


def test_integers_with_nodata():
    counts = (TRUTH * 64).where(~GAPS, -9999).astype(np.int32)
    np.testing.assert_array_equal(read_request(counts, nodata=-9999).array, IMAGE * 64)


@pytest.mark.parametrize("sentinel", [-9999, -999.9, 9.96921e36, -3.4028235e38, 32767, 0])
def test_an_undeclared_sentinel_is_reported_with_an_option_that_works(sentinel):
    data = TRUTH.where(~GAPS, sentinel).astype(np.float32)
    with pytest.raises(ValueError, match="--nodata=") as error:
        read_request(data)
    advised = float(str(error.value).split("--nodata=")[1].split(";")[0])
    np.testing.assert_array_equal(read_request(data, nodata=advised).array, IMAGE)
    assert read_request(data, nodata=np.nan).array.notnull().all()


@pytest.mark.parametrize("seed", range(10))
def test_real_extremes_are_not_taken_for_sentinels(seed):
    rng = np.random.default_rng(seed)
    rain = rng.lognormal(0, 2, 500) * (rng.uniform(size=500) < 0.3)
    for values in (
        rain,
        np.clip(rng.normal(200, 40, 500).round(), 0, 255),
        rng.integers(0, 2, 500),
    ):
        np.testing.assert_array_equal(read_request(values).array, values)
