import os
from pathlib import Path

import arviz  # noqa: F401  (its first import of a day writes a file, for which workers would race)
import jax
import jaxlib.version
import pytest

from golfjax._filling.process import tune_cpu
from golfjax._solvers.iterative.solver import ConjugateGradients

if jaxlib.version.__version_info__ < (0, 11):  # the tests' time is nearly all compilation
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
tune_cpu()

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)


@pytest.fixture(scope="session", autouse=True)
def compilation_cache(tmp_path_factory):
    """Many tests compile the same programs, so the workers of one run share them."""
    folder = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if folder is None:
        base = tmp_path_factory.getbasetemp()
        folder = str((base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "compiled")
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)


@pytest.fixture(scope="module", autouse=True)
def release_programs():
    yield
    jax.clear_caches()


@pytest.fixture
def real_data():
    folder = os.environ.get("GOLFJAX_DATA")
    if not folder or not Path(folder, "heaton.nc").exists():
        pytest.skip("set GOLFJAX_DATA to a folder made by `python -m benchmarks.datasets`")
    return Path(folder)


@pytest.fixture
def iteratively(monkeypatch):
    """Small problems take the route of large ones."""
    monkeypatch.setattr("golfjax._solvers.choice.MEMBERS", (ConjugateGradients,))
