import os
import subprocess
import sys

import pytest
from scenes import IMAGE, QUICK_FLAGS

from golfjax._filling.cache import prune


def test_the_programs_used_longest_ago_are_dropped(tmp_path):
    for age, name in enumerate(["new-cache", "middle-cache", "old-cache", "not ours"]):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (1e9 - age, 1e9 - age))
    prune(tmp_path, 250)
    assert sorted(os.listdir(tmp_path)) == ["middle-cache", "new-cache", "not ours"]


@pytest.mark.slow
def test_a_shorter_record_reuses_the_programs_and_a_damaged_one_is_replaced(tmp_path):
    def fill(steps):
        IMAGE.isel(lon=slice(steps)).to_netcdf(tmp_path / "in.nc")
        words = ["fill", "in.nc", "-o", "out.nc", "--overwrite", *QUICK_FLAGS]
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache")}
        done = subprocess.run(
            [sys.executable, "-m", "golfjax", *words],
            cwd=tmp_path,
            env=environment,
            capture_output=True,
            check=True,
        )
        assert b"cache" not in done.stderr
        return sorted(
            (path, path.stat().st_ino)
            for name in ("loss_and_gradient", "solve_batch", "conditional_law")
            for path in tmp_path.glob(f"cache/{name}-*.golfjax")
        )

    programs = fill(15)
    assert len(programs) == 3
    damaged = programs[0][0]
    damaged.write_bytes(b"damaged")
    # A program that is compiled again is a new file.
    assert fill(14)[1:] == programs[1:]
    assert damaged.stat().st_size > 1000
