"""Real schedulers and workers, in processes of their own, on the loopback address."""

import contextlib
import json
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import distributed
import numpy as np
import psutil
import pytest
import xarray as xr
from scenes import TERRAIN, VOIDS, quick_fill

from golfjax._estimator.problem import no_progress
from golfjax._filling.options import Options
from golfjax._filling.tiles.engine import start_engine

GAPPY = TERRAIN.where(~VOIDS)
OPTIONS = {"tile": 16, "draws": 64, "ensemble": 1}
ONE_THREAD = "--nthreads", "1", "--no-nanny"


def wait_for(condition):
    deadline = time.monotonic() + 300
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.01)
    return found


@pytest.fixture
def start():
    """Runs one of Dask's commands until the test ends."""
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    with contextlib.ExitStack() as stack:

        def start(*arguments, **how):
            command = [sys.executable, "-m", "dask", *arguments, *local]
            process = stack.enter_context(
                subprocess.Popen(command, stderr=subprocess.DEVNULL, **how)
            )
            stack.callback(process.kill)
            return process

        yield start


@pytest.fixture
def address(start, tmp_path):
    record = tmp_path / "scheduler.json"
    start("scheduler", "--port", "0", "--scheduler-file", record)
    wait_for(lambda: record.exists() and record.read_text().endswith("}"))
    return json.loads(record.read_text())["address"]


@pytest.fixture
def cluster(start, address):
    """The scheduler's address, and the two workers."""
    workers = [start("worker", address, *ONE_THREAD) for _ in range(2)]
    with distributed.Client(address, set_as_default=False) as client:
        client.wait_for_workers(2, 120)
    return address, workers


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("import sys; sys.modules['golfjax'] = None", "has no golfjax"),
        ("import sys; sys.path.insert(0, '.')", "has another version of golfjax"),
        ("import pathlib; pathlib.Path('in.nc').unlink(True)", "cannot use the files: .*in.nc"),
    ],
)
def test_it_waits_for_a_worker_and_names_its_fault(
    fault, message, start, address, tmp_path, capsys
):
    GAPPY.to_netcdf(tmp_path / "in.nc")
    (folder := tmp_path / "golfjax").mkdir()
    if "version" in message:
        (folder / "__init__.py").touch()
    else:
        folder.rmdir()
    pool = ThreadPoolExecutor(1)  # not waited for, since the fill ends with the scheduler
    filling = pool.submit(quick_fill, tmp_path / "in.nc", scheduler=address, tile=16)
    wait_for(lambda: "has no workers. Waiting" in capsys.readouterr().err)
    start("worker", address, *ONE_THREAD, "--preload", fault, cwd=tmp_path)
    with pytest.raises(OSError, match=f"The worker at tcp://127.0.0.1:[0-9]+ {message}"):
        filling.result(120)


def assert_same(found, expected):
    for name in ("z", "z_sd", "z_ensemble"):
        np.testing.assert_allclose(
            found[name], expected[name], atol=1e-2 * float(expected.z_sd.max())
        )


@pytest.mark.slow
def test_a_lost_worker_costs_only_time(cluster, tmp_path, capsys):
    (address, workers), checkpoints = cluster, tmp_path / ".out.zarr.tiles"
    expected = quick_fill(GAPPY, **OPTIONS)
    GAPPY.to_netcdf(tmp_path / "in.nc")

    def kill_midway():
        wait_for(lambda: len(list(checkpoints.glob("*.npz"))) >= 4)
        workers[0].kill()
        return not (tmp_path / "out.zarr").exists()

    with ThreadPoolExecutor(1) as pool:
        was_midway = pool.submit(kill_midway)
        found = quick_fill(
            tmp_path / "in.nc", scheduler=address, output=tmp_path / "out.zarr", **OPTIONS
        )
        assert was_midway.result()
    assert_same(found, expected)

    with distributed.Client(address):
        assert_same(quick_fill(GAPPY.chunk(20).persist(), quiet=False, **OPTIONS), expected)
    assert "ran on the active Dask client" in capsys.readouterr().out


@pytest.mark.slow
def test_local_workers_give_the_same_result_and_stop(tmp_path):
    GAPPY.to_netcdf(tmp_path / "in.nc")
    flags = ["--tile=16", "--draws=64", "--ensemble=1", "--method=map", "--workers=2"]
    command = [sys.executable, "-m", "golfjax", "fill", "in.nc", "-o", "out.nc", *flags]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=600)
    assert (done.returncode, done.stderr) == (0, "")
    assert "ran on 2 local workers" in done.stdout
    assert_same(xr.load_dataset(tmp_path / "out.nc"), quick_fill(GAPPY, **OPTIONS))


@pytest.mark.slow
def test_local_workers_listen_on_the_loopback_address_only():
    with start_engine(Options(workers=1), 0, False, no_progress, print) as engine:
        [worker] = map(psutil.Process, engine.client.run(lambda: psutil.Process().pid).values())
        sockets = [s for process in (psutil.Process(), worker) for s in process.net_connections()]
        assert {s.laddr.ip for s in sockets if s.status == psutil.CONN_LISTEN} == {"127.0.0.1"}
    assert not worker.is_running()
