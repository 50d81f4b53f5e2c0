"""Nothing here is fitted: the tasks of a tile are empty, or fail."""

import ast
import os
import pickle
import signal
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import distributed
import netCDF4
import numpy as np
import pandas as pd
import psutil
import pytest
import xarray as xr
import zarr
from scenes import TERRAIN, VOIDS, command

import golfjax
from benchmarks.scheduling import empty_fill, empty_fit
from golfjax._filling import progress
from golfjax._filling.options import Options
from golfjax._filling.stages import open_data
from golfjax._filling.tiles import dimensions, run, stages
from golfjax._filling.tiles.checkpoints import Checkpoints, checkpoints_beside

GAPPY = TERRAIN.where(~VOIDS)
ROOT = Path(__file__).parents[3]


@pytest.fixture(autouse=True)
def empty_tasks(monkeypatch):
    monkeypatch.setattr(stages, "fit_tile", empty_fit)
    monkeypatch.setattr(stages, "fill_tile", empty_fill)
    monkeypatch.setattr(dimensions, "_BLOCK_CELLS", 600)


def fill(data, **options):
    return golfjax.fill(data, **{"tile": 16, "quiet": True} | options)


@pytest.mark.parametrize("suffix", ["zarr", "nc"])
@pytest.mark.parametrize("origin", ["memory", "files"])
def test_a_chunked_dataset_with_time_bounds_is_written(origin, suffix, tmp_path):
    days = pd.date_range("2020", periods=41)
    data = xr.Dataset({"z": (("time", "x"), GAPPY.values[:40])}, {"time": days[:-1]})
    data["time_bnds"] = ("time", "nv"), np.c_[days[:-1], days[1:]]
    data.time.attrs["bounds"], data.time.encoding["units"] = "time_bnds", "days since 2020-01-01"
    if origin == "files":
        for i, part in enumerate((slice(7), slice(7, 30), slice(30, None))):
            data.isel(time=part).to_netcdf(tmp_path / f"{i}.nc")
    given = xr.open_mfdataset(f"{tmp_path}/?.nc") if origin == "files" else data.chunk(time=7)
    result = fill(given, output=tmp_path / f"out.{suffix}")
    np.testing.assert_array_equal(result.time_bnds, data.time_bnds)
    np.testing.assert_array_equal(result.z_filled, VOIDS[:40])


def test_what_cannot_be_written_fails_before_the_first_fit(tmp_path, monkeypatch):
    monkeypatch.setattr(stages, "fit_tile", None)
    uneven = GAPPY.assign_coords(x=GAPPY.x**2)
    with pytest.raises(ValueError, match="evenly spaced"):
        fill(uneven, output=tmp_path / "out.tif")
    monkeypatch.setattr(stages, "_BYTES_PER_VALUE", 1e15)
    with pytest.raises(OSError, match="Free some space"):
        fill(GAPPY, output=tmp_path / "out.nc")
    with (
        pytest.raises(UserWarning, match="cannot be written in pieces"),
        warnings.catch_warnings(action="error", category=UserWarning),
    ):
        fill(GAPPY, output=tmp_path / "out.csv")
    assert not list(tmp_path.iterdir())


def test_a_failing_tile_is_named_and_the_finished_ones_are_kept(tmp_path, monkeypatch):
    def failing(context, filling):
        if filling.tile.place == (1, 2):
            time.sleep(0.5)
            raise FloatingPointError("it overflowed")
        return empty_fill(context, filling)

    monkeypatch.setattr(stages, "fill_tile", failing)
    with pytest.raises(ValueError, match=r"Tile \[y 0 to 29, x 29 to 59\] failed: it overflowed"):
        fill(GAPPY, output=tmp_path / "out.nc")
    assert list(tmp_path.glob(".out.nc.tiles/*.npz"))


HOLD = """
import sys, time
from golfjax._filling.tiles.checkpoints import checkpoints_beside
with checkpoints_beside(sys.argv[1]) as checkpoints:
    checkpoints.put("key", {}, {})
    print(flush=True)
    time.sleep(300)
"""


def test_a_second_run_is_refused_until_the_first_is_killed(tmp_path):
    output = tmp_path / "out.nc"
    with subprocess.Popen([sys.executable, "-c", HOLD, output], stdout=subprocess.PIPE) as first:
        try:
            first.stdout.readline()
            with pytest.raises(OSError, match="Another run is writing"):
                fill(GAPPY, output=output)
        finally:
            first.kill()
    with checkpoints_beside(output) as checkpoints:
        assert checkpoints.find("key")


def test_the_checkpoints_of_another_format_are_set_aside(tmp_path):
    (tmp_path / ".out.nc.tiles").mkdir()
    (tmp_path / ".out.nc.tiles/old.npz").write_text("old")
    with pytest.warns(UserWarning, match="Another version of golfjax left 1 checkpoints"):
        fill(GAPPY, output=tmp_path / "out.nc")
    assert [path.read_text() for path in tmp_path.glob(".*/*.npz")] == ["old"]


def test_a_log_gets_the_tiles_done_and_the_time_left(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_FIRST_PAUSE", 0)
    fill(GAPPY)
    assert not capsys.readouterr().out
    fill(GAPPY, quiet=False)
    assert "Filling tiles: 6 of 6 done, about 0 s left." in capsys.readouterr().out


@pytest.mark.parametrize("suffix", ["nc", "zarr"])
@pytest.mark.parametrize(
    ("shape", "flags", "message"),
    [
        ((1000, 10**6, 10**6), [], "1,000 x 1,000,000 x 1,000,000 cells, and the limit"),
        ((2 * 10**9,), ["--tile=0"], "2,000,000,000 cells, and the limit"),
        ((10**4, 10**4, 10**5), ["--max-memory=8GB"], "Fill it a part at a time"),
    ],
)
def test_a_vast_declared_grid_is_refused(shape, flags, message, suffix, tmp_path, capsys):
    path, dims = tmp_path / f"in.{suffix}", ["z", "y", "x"][-len(shape) :]
    arrays = {"v": (dims, shape)} | ({"x": (dims, shape)} if len(shape) == 1 else {})
    if suffix == "nc":
        with netCDF4.Dataset(path, "w") as file:
            list(map(file.createDimension, dims, shape))
            for name, (own, _) in arrays.items():
                file.createVariable(name, "f4", own, chunksizes=[100] * len(own))
    else:
        group = zarr.open_group(path, mode="w")
        for name, (own, sizes) in arrays.items():
            group.create_array(
                name, shape=sizes, dtype="f4", dimension_names=own, chunks=[100] * len(own)
            )
    assert command("fill", path, "-o", tmp_path / "out.zarr", *flags) == 1
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("kind", ["array", "chunked", "npy", "curvilinear"])
def test_a_worker_is_not_sent_the_whole_input(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(dimensions, "_BLOCK_CELLS", 2**18)
    data = xr.DataArray(np.random.default_rng(0).normal(size=(1100, 1100)), dims=("y", "x"))
    np.save(tmp_path / "in.npy", data)
    data.assign_coords(lat=data, lon=data).to_netcdf(tmp_path / "in.nc")
    given = {"array": data, "chunked": data.chunk(500), "npy": tmp_path / "in.npy"}
    opened, options = open_data(given.get(kind, tmp_path / "in.nc"), Options(), None)
    assert kind != "curvilinear" or opened.dataset.lat.chunks
    local = {"processes": False, "n_workers": 1, "dashboard_address": None}
    local["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with distributed.Client(**local, host="127.0.0.1", protocol="tcp://") as client:
        reader = run.checked_reader(opened, options).spread_over(client)
        assert len(pickle.dumps(reader)) < data.nbytes / 20
        found = reader.load(reader.entries((slice(500, 600), slice(0, 9))))
    np.testing.assert_array_equal(found[reader.names[0]], data[500:600, :9])


SLOW_TILES = """
import sys
from golfjax._filling.command import cli
from golfjax._filling.tiles import stages
from benchmarks.scheduling import empty_fill, empty_fit

def slow(context, filling):
    import time
    empty_fill(context, filling)
    time.sleep(60)

stages.fit_tile, stages.fill_tile = empty_fit, slow
cli.main()
"""


@pytest.mark.slow
def test_ctrl_c_prints_one_line_and_leaves_no_worker(tmp_path):
    GAPPY.to_netcdf(tmp_path / "in.nc")
    flags = ["fill", tmp_path / "in.nc", "-o", tmp_path / "out.nc", "--tile=16", "--workers=2"]
    how = {"cwd": ROOT, "stderr": subprocess.PIPE, "text": True, "start_new_session": True}
    with subprocess.Popen([sys.executable, "-c", SLOW_TILES, *flags], **how) as process:
        while not list(tmp_path.glob(".*/*.npz")):
            assert process.poll() is None
            time.sleep(0.1)
        children = psutil.Process(process.pid).children(recursive=True)
        os.killpg(process.pid, signal.SIGINT)
        [line] = process.communicate(timeout=50)[1].splitlines()
    assert process.returncode == 130
    assert "same command" in line
    alive = psutil.wait_procs(children, 10)[1]
    assert all(child.status() == psutil.STATUS_ZOMBIE for child in alive)


def test_two_threads_never_parse_numpy_headers_at_once(tmp_path, monkeypatch):
    parse, parsing, most = ast.literal_eval, [], []

    def slowly(text):
        parsing.append(text)
        time.sleep(0.01)
        most.append(len(parsing))
        parsing.pop()
        return parse(text)

    monkeypatch.setattr(Checkpoints, "check_visible", lambda self: None)
    checkpoints = Checkpoints(tmp_path)
    checkpoints.put("key", {}, {"mean": np.ones(3)})
    monkeypatch.setattr(ast, "literal_eval", slowly)
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda key: checkpoints.find(key).open(), ["key"] * 8))
    assert max(most) == 1
    assert all(arrays["mean"].sum() == 3 for arrays in found)
