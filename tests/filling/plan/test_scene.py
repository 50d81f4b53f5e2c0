import numpy as np
import pytest
import xarray as xr
from scenes import IMAGE, TRUTH, observed
from scipy.spatial.distance import pdist

from golfjax._estimator.design import choose_design
from golfjax._estimator.structure.baseline import scene_cycles
from golfjax._filling.options import Options
from golfjax._filling.plan.arrange import arrange


def scene_of(data, periodic=None, along=None, **options):
    request = observed(data, **options)
    return arrange(
        request.array,
        request.quantities[0].keep,
        periodic=periodic,
        along=along,
    )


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
    flat = pdist(np.c_[[2, 0, 1], np.array([0, 2, 1]) * np.cos(np.radians(49))])
    np.testing.assert_allclose(pdist(positions) / pdist(positions)[0], flat / flat[0], atol=0.01)


def test_an_unlabelled_stack_runs_along_its_images():
    stack = TRUTH.values[..., None] + 5 * np.random.default_rng(0).normal(size=4)
    assert scene_of(stack).axes[0].name == "dim_2"


def test_rank_counts_follow_the_users_dimensions():
    scene = scene_of(xr.DataArray(np.arange(270.0).reshape(9, 5, 6), dims=("x", "time", "y")))
    assert [axis.name for axis in scene.axes] == ["time", "y", "x"]
    assert choose_design(scene, [], Options(rank=(8, 2)).model_choices, []).ranks == [2, 8]


def test_a_daily_cycle_is_found_and_red_noise_has_none():
    rng = np.random.default_rng(0)
    walk = rng.normal(size=(120, 4, 5)).cumsum(0)

    def periods(values):
        scene = scene_of(xr.DataArray(values, dims=("time", "y", "x")))
        return scene_cycles(scene, None)

    assert periods(walk) == []
    assert periods(walk + 9 * np.sin(np.arange(120) * np.pi / 12)[:, None, None]) == [
        pytest.approx(24, rel=0.02)
    ]


@pytest.mark.parametrize(
    "lon", [np.arange(-180, 180, 30), np.arange(-180, 181, 30), np.arange(15, 375, 30)[::-1]]
)
def test_a_globe_that_does_not_wrap_is_cut_at_its_own_edge(lon):
    scene = scene_of(
        xr.DataArray(lon + np.zeros((2, 1)), {"lat": [0, 1], "lon": lon}), "none", "lat"
    )
    np.testing.assert_array_equal(scene.values[0], np.sort(lon))


def test_a_region_across_the_seam_is_joined_even_if_nothing_wraps():
    lon = np.array([0, 10, 20, 340, 350])
    scene = scene_of(
        xr.DataArray(lon + np.zeros((2, 1)), {"lat": [0, 1], "lon": lon}), "none", "lat"
    )
    np.testing.assert_array_equal(scene.values[0], [340, 350, 0, 10, 20])


@pytest.mark.parametrize(
    "east", ["degrees_east", "degree_east", "degree_E", "degrees_E", "degreeE", "degreesE"]
)
@pytest.mark.parametrize("ids", [[1003.0, 1001, 1002], [7, 9, 8], ["c", "a", "b"]])
def test_stations_are_placed_by_position_whatever_they_are_called(east, ids):
    north = east.replace("east", "north").replace("E", "N")
    coords = {
        "a": ("gauge", [0.0, 0, 1], {"units": north}),
        "b": ("gauge", [359.0, 1, 0], {"units": east}),
    }
    sites = scene_of(xr.DataArray(np.eye(3, 5), coords | {"gauge": ids}, ("gauge", "time"))).axes[1]
    degrees = np.degrees(pdist(sites.positions[sites.places]))
    np.testing.assert_allclose(degrees, np.sqrt([4, 2, 2]), atol=1e-3)
