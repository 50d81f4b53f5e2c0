"""Formats as their specifications have them, and URLs, on loopback servers of our own."""

import base64
import contextlib
import http.server
import threading
import time
import warnings

import h5py
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
import zarr
from PIL import Image
from scenes import IMAGE, TRUTH, observed, quick_fill

from golfjax._filling.read import urls

SECRET = "made-up"


def test_faces_lie_where_the_mesh_says():
    mesh = {"node_coordinates": "east north", "face_node_connectivity": "links"}
    variables = {
        "mesh": ((), 0, mesh | {"cf_role": "mesh_topology"}),
        "links": (("face", "corner"), [[1, 2, 3], [2, 3, 4]], {"start_index": 1}),
        "east": ("node", [0.0, 3, 0, 3]),
        "north": ("node", [0.0, 0, 6, 6]),
        "v": ("face", [1.0, np.nan], {"mesh": "mesh", "location": "face"}),
    }
    found = observed(xr.Dataset(variables), var="v").array
    np.testing.assert_allclose([found.east_face, found.north_face], [[1, 2], [2, 4]])


def test_a_ragged_arrays_samples_get_their_stations_place():
    variables = {
        "size": ("station", [2, 3], {"sample_dimension": "obs"}),
        "v": ("obs", np.arange(5.0)),
    }
    places = {"lat": ("station", [1.0, 2]), "lon": ("station", [3.0, 4])}
    assert observed(xr.Dataset(variables, places)).array.lat.values.tolist() == [1, 1, 2, 2, 2]
    with pytest.raises(ValueError, match="ragged"):
        observed(xr.Dataset(variables), var="v")


def test_the_padding_of_profiles_stays_missing():
    depth = np.where(np.arange(5) < [[5], [3]], np.arange(5.0), np.nan)
    values = np.where(np.arange(5) == 1, np.nan, depth + 7)
    dataset = xr.Dataset({"TEMP": (("cast", "n"), values), "PRES": (("cast", "n"), depth)})
    np.testing.assert_array_equal(observed(dataset, var="TEMP").quantities[0].keep, depth >= 0)


def test_odim_is_unpacked_and_no_echo_stays_missing(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.attrs["Conventions"] = np.bytes_("ODIM_H5/V2_2")
        file["dataset1/data1/data"] = np.array([[0, 100, 110], [255, 120, 130]], "u1")
        what = {
            "quantity": np.bytes_("DBZH"),
            "gain": 0.5,
            "offset": -32,
            "nodata": 255,
            "undetect": 0,
        }
        file.require_group("dataset1/what").attrs.update(what)
    [found] = observed(tmp_path / "a.h5").quantities
    np.testing.assert_array_equal(found.array, [[np.nan, 18, 23], [np.nan, 28, 33]])
    assert found.keep[:, 0].tolist() == [False, True] and found.array.units == "dBZ"


def test_pages_parts_and_a_wrapped_phase(tmp_path):
    pages = np.random.default_rng(0).uniform(-3.1, 3.1, (3, 4, 5)).astype("f4")
    first, *others = map(Image.fromarray, pages)
    first.save(tmp_path / "a.tif", save_all=True, append_images=others)
    filters = list(warnings.filters)
    np.testing.assert_array_equal(observed(tmp_path / "a.tif").array, pages)
    assert warnings.filters == filters
    table = pd.DataFrame(
        {"time": np.tile(pd.date_range("2023", periods=4), 2), "v": np.arange(8.0) ** 2}
    )
    table.assign(station=np.repeat(["a", "b"], 4)).to_parquet(
        tmp_path / "t", partition_cols=["station"]
    )
    assert observed(tmp_path / "t").array.sel(station="b").values.tolist() == [16, 25, 36, 49]
    phase = xr.DataArray(pages, attrs={"long_name": "wrapped phase", "units": "radian"})
    assert observed(phase).quantities[0].period == 2 * np.pi
    assert observed(phase.assign_attrs(long_name="unwrapped phase")).quantities[0].period is None


@contextlib.contextmanager
def served(folder, status=lambda request: None):
    class Handler(http.server.SimpleHTTPRequestHandler):
        def __init__(self, *arguments):
            super().__init__(*arguments, directory=folder)

        def log_message(self, *_):
            pass

        def do_GET(self):
            with contextlib.suppress(ConnectionError):
                self.send_error(code) if (code := status(self)) else super().do_GET()

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://user:{SECRET}@127.0.0.1:{server.server_port}"
        server.shutdown()


def guarded(request):
    expected = "Basic " + base64.b64encode(f"user:{SECRET}".encode()).decode()
    is_allowed = request.headers["Authorization"] == expected and request.path.endswith(
        f"={SECRET}"
    )
    return None if is_allowed else 403


def test_credentials_reach_the_server_and_no_output(tmp_path):
    group = zarr.open_group(tmp_path / "a.zarr", mode="w", zarr_format=2)
    values = np.maximum(IMAGE.values - 280, 0)
    group.create_array(
        "v", shape=values.shape, dtype="f8", attributes={"_ARRAY_DIMENSIONS": IMAGE.dims}
    )[:] = values
    zarr.consolidate_metadata(tmp_path / "a.zarr")
    xr.ones_like(TRUTH).to_netcdf(tmp_path / "mask.nc")
    with served(tmp_path, guarded) as root:
        np.testing.assert_array_equal(observed(f"{root}/a.zarr?key={SECRET}").array, values)
        result = quick_fill(IMAGE, mask=f"{root}/mask.nc?key={SECRET}")
    assert "mask.nc" in result.golfjax_options and SECRET not in str(result.attrs)


@pytest.mark.parametrize("name", ["a.nc", "a.zarr"])
@pytest.mark.parametrize(
    "status", [lambda _: 503, lambda _: time.sleep(1)], ids=["fails", "stalls"]
)
def test_a_bad_server_gives_one_line_with_no_secret(name, status, tmp_path, monkeypatch):
    monkeypatch.setattr(urls, "SECONDS_TO_ANSWER", 0.1)
    with (
        served(tmp_path, status) as root,
        pytest.raises(OSError, match="cannot be fetched") as error,
    ):
        observed(f"{root}/{name}?key={SECRET}")
    assert SECRET not in str(error.value) and "\n" not in str(error.value)


def test_outputs_follow_cf_face_north_and_spare_the_input(tmp_path):
    marked = IMAGE.assign_attrs(units_metadata="temperature: on_scale", quantization="how")
    result = quick_fill(marked.to_dataset().assign_attrs(history="measured"), ensemble=2)
    assert result.sst_sd.units_metadata == "temperature: difference"
    assert (
        "ensemble" not in result.sst.ancillary_variables and "quantization" not in result.sst.attrs
    )
    assert result.history.startswith("measured\ngolfjax")
    (overviews := tmp_path / "a.tif.ovr").touch()
    quick_fill(IMAGE, output=tmp_path / "a.tif", overwrite=True)
    with rasterio.open(tmp_path / "a.tif") as file:
        np.testing.assert_allclose(file.read(1), result.sst[::-1])
    assert not overviews.exists()
    with pytest.raises(ValueError, match="is an input"):
        quick_fill((tmp_path / "a.tif").as_uri(), output=tmp_path / "a.tif", overwrite=True)
