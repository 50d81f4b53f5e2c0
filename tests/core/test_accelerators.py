"""What can be checked without a GPU: lowering for CUDA, and simulated devices."""

import json
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sharded_field
from jax.sharding import PartitionSpec
from scenes import IMAGE, iterative_imputer
from threadpoolctl import threadpool_info, threadpool_limits

import golfjax as gj
from golfjax._core import scans
from golfjax._estimator.moments import accumulate
from golfjax._inference.compilation import Programs
from golfjax._inference.imputer import solve_batch
from golfjax._inference.threads import one_blas_thread
from golfjax._solvers.batches import workspace
from golfjax._solvers.protocol import Goal

Y = np.where(
    np.arange(80).reshape(16, 5) % 3 == 0, np.nan, np.random.default_rng(0).normal(size=(16, 5))
)


def assert_lowers_for_cuda(function, *arguments):
    module = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    assert not re.search("callback|infeed|outfeed|lapack", module)
    return module


def test_the_check_would_see_a_host_callback():
    with pytest.raises(
        (AssertionError, NotImplementedError, ValueError), match=r"callback|platform"
    ):
        assert_lowers_for_cuda(lambda x: jax.debug.print("{}", x), 1.0)


@pytest.mark.parametrize("parallel", [False, True])
def test_likelihood_and_gradient_lower_for_cuda(parallel):
    def log_prob(length, y):
        loadings, values = gj.eigen_loadings(gj.Matern32(length), np.arange(5.0))
        kernel = gj.Matern52(length, values)
        return gj.GOLF(
            loadings, kernel, np.arange(16.0), noise_variance=0.1, parallel=parallel
        ).log_prob(y)

    assert ("stablehlo.while" in assert_lowers_for_cuda(log_prob, 2.0, Y)) != parallel
    assert_lowers_for_cuda(jax.grad(log_prob), 2.0, Y)


@pytest.mark.parametrize("build", [gj.models.independent, gj.models.pooled])
def test_a_whole_sweep_lowers_for_cuda(build):
    kernel = build(np.arange(16.0), [np.arange(5.0)]).sampler()

    def sweep(y):
        return kernel.sample(kernel.init(jax.random.key(0), 10, None, (y,), {}), (y,), {}).z

    assert "stablehlo.while" in assert_lowers_for_cuda(sweep, Y)


def test_a_batch_of_draws_and_its_running_sums_lower_for_cuda():
    model = gj.models.pooled(np.arange(16.0), [np.arange(5.0)])
    parameters, drawn = model.start(Y)
    law = iterative_imputer(model, Y).at(parameters, drawn)

    def sums(law, noises):
        total = np.zeros((2, *Y.shape))
        (mean, _), *draws = solve_batch.__wrapped__(law, drawn, noises, Goal(0.1))
        for draw, _ in draws:
            total = accumulate.__wrapped__(total, draw["y_filled"], mean["y_filled"])
        return total

    assert "4x16x5xf32" in assert_lowers_for_cuda(sums, law, np.zeros((4, Y.size), np.float32))


def test_the_likelihood_of_the_observed_cells_lowers_for_cuda():
    def log_prob(matrix, y):
        process = gj.GOLF(
            jnp.linalg.qr(matrix)[0], gj.Matern32(2.0), np.arange(16.0), noise_variance=0.1
        )
        return process.mask(~jnp.isnan(y)).log_prob(y)

    assert_lowers_for_cuda(jax.grad(log_prob), np.eye(5, 2), Y)


def test_the_parallel_filter_is_chosen_by_platform_and_shape(monkeypatch):
    assert not scans.prefers_parallel(1000, 100)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert scans.prefers_parallel(1000, 100)
    assert not scans.prefers_parallel(10, 60_000)


@pytest.fixture(scope="module")
def on_one_device():
    program = jax.jit(sharded_field.summaries).lower(sharded_field.FIELD).compile()
    return np.asarray(program(sharded_field.FIELD)), program.memory_analysis()


@pytest.mark.slow
def test_a_split_field_gives_the_same_answers_in_less_memory(on_one_device):
    with jax.set_mesh(sharded_field.mesh()):
        field = jax.device_put(sharded_field.FIELD, PartitionSpec(None, "sites"))
        program = jax.jit(sharded_field.summaries).lower(field).compile()
        np.testing.assert_allclose(program(field), on_one_device[0], rtol=1e-5)
    split, whole = (
        m.temp_size_in_bytes + m.argument_size_in_bytes
        for m in (program.memory_analysis(), on_one_device[1])
    )
    print(f"memory per device: {split / whole:.2f} of one device's")
    assert split < 0.6 * whole


@pytest.mark.slow
def test_two_processes_on_loopback_match_one_device(on_one_device):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    script = Path(sharded_field.__file__)
    workers = [
        subprocess.Popen(
            [sys.executable, script, address, str(i)], stdout=subprocess.PIPE, text=True
        )
        for i in range(2)
    ]
    try:
        for worker in workers:
            answer = worker.communicate(timeout=600)[0].splitlines()[-1]
            np.testing.assert_allclose(json.loads(answer), on_one_device[0], rtol=1e-5)
    finally:
        for worker in workers:
            worker.kill()


@pytest.mark.slow
def test_chains_split_over_a_mesh_match_one_device():
    kernel = gj.models.separable(np.arange(16.0), [np.arange(5.0)], kernel="matern12").sampler()

    @jax.jit
    def sweep(keys):
        return kernel.sample(kernel.init(keys, 0, None, (Y,), {}), (Y,), {}).z["y_filled"]

    keys = jax.random.split(jax.random.key(0), 4)
    expected = sweep(keys)
    with jax.set_mesh(sharded_field.mesh("chains")):
        found = sweep(jax.device_put(keys, PartitionSpec("chains")))
    assert found.addressable_shards[0].data.shape == (1, 16, 5)
    np.testing.assert_allclose(np.asarray(found), expected, atol=1e-2)


@pytest.fixture
def as_accelerator(monkeypatch):
    monkeypatch.setenv("GOLFJAX_AS_ACCELERATOR", "1")
    jax.clear_caches()
    yield
    jax.clear_caches()


def test_every_product_of_a_solve_asks_for_full_precision():
    def work(length, y):
        loadings, values = gj.eigen_loadings(gj.Matern32(length), np.arange(5.0), rank=3)
        kernel = gj.Gaussian(length, values)
        basis = np.vander(np.arange(16.0), 2)
        process = gj.GOLF(loadings, kernel, np.arange(16.0), noise_variance=0.1, trend_basis=basis)
        posterior = process.condition(y, solver="iterative")
        return posterior.sample(jax.random.key(0), noise=False), process.log_prob(jnp.nan_to_num(y))

    products = re.findall(r"contracting_dims = \[\d.*", assert_lowers_for_cuda(work, 2.0, Y))
    assert products and [line for line in products if "HIGHEST" not in line] == []


@pytest.mark.slow
def test_a_parallel_solve_keeps_to_its_estimate_of_memory(as_accelerator):
    y = np.where(np.arange(64 * 50).reshape(64, 50) % 3, 1.0, np.nan)
    model = gj.models.pooled(np.arange(64.0), [np.arange(50.0)])
    parameters, drawn = model.start(y)
    law = iterative_imputer(model, y).at(parameters, drawn)
    noises = np.zeros((4, y.size), np.float32)
    program = jax.jit(solve_batch.__wrapped__).lower(law, drawn, noises, Goal(0.1)).compile()
    assert law.system.covariance.process.parallel
    estimate = 4 * workspace(law.system.covariance.outline())
    assert 0.2 * estimate < program.memory_analysis().temp_size_in_bytes < estimate


@pytest.mark.slow
def test_the_accelerators_choices_give_the_usual_answers():
    command = [sys.executable, "-m", "benchmarks.accelerator", "--quick"]
    settings = os.environ | {"GOLFJAX_AS_ACCELERATOR": "1"}
    done = subprocess.run(
        command, env=settings, cwd=Path(__file__).parents[2], capture_output=True, text=True
    )
    assert done.returncode == 0 and done.stdout.count("| True |") == 6, done.stdout + done.stderr


@pytest.mark.slow
def test_a_fill_runs_a_few_programs_and_more_draws_compile_none(as_accelerator, iteratively):
    Programs.count = 0
    fit = gj.fit(IMAGE, method="map", draws=8, quiet=True)
    fit.fill(quiet=True)
    assert 0 < (before := Programs.count) <= 8
    fit.fill(draws=21, quiet=True)
    assert Programs.count == before


@pytest.mark.slow
def test_more_draws_bring_no_more_fields_to_the_host(as_accelerator, iteratively, monkeypatch):
    fit = gj.fit(IMAGE, method="map", quiet=True)
    fetched, asarray = [], np.asarray

    def counted(value, *arguments, **options):
        fetched.append(isinstance(value, jax.Array) and value.size >= IMAGE.size)
        return asarray(value, *arguments, **options)

    def transfers(draws):
        fetched.clear()
        fit.fill(draws=draws, quiet=True)
        return sum(fetched)

    monkeypatch.setattr(np, "asarray", counted)
    assert 0 < transfers(64) == transfers(256) < 30


def test_jobs_that_overlap_leave_blas_as_it_was():
    def threads():
        return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]

    with threadpool_limits(2, "blas"):
        before = threads()
        one_blas_thread.__enter__()
        one_blas_thread.__enter__()
        one_blas_thread.__exit__()
        assert set(threads()) == {1}
        one_blas_thread.__exit__()
        assert threads() == before
