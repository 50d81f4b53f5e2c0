"""Many small slices are filled as one batch, and each as it would be alone."""

import numpy as np
import pytest
import xarray as xr
from marks import slow

import golfjax
from golfjax._inference import lockstep

pytestmark = pytest.mark.filterwarnings("ignore::golfjax.ConvergenceWarning")

FEW = 5  # here enough for a batch


def walks(count, *sites):
    rng = np.random.default_rng(0)
    values = np.cumsum(rng.normal(size=(count, 24, *sites)), 1)
    values += rng.normal(size=values.shape)
    values[rng.random(values.shape) < 0.2] = np.nan
    return xr.DataArray(values, dims=["series", "time", "x"][: values.ndim], name="v")


@pytest.fixture
def batches(monkeypatch):
    monkeypatch.setattr("golfjax._filling.slices.WIDTH", FEW)
    found = []
    run = lockstep._run
    monkeypatch.setattr(lockstep, "_run", lambda *args: found.append(args) or run(*args))
    return found


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (walks(lockstep.WIDTH + 1), {"ensemble": 2}),
        *slow(
            (walks(FEW), {"smooth": True, "method": "map"}),
            (walks(FEW, 30), {"draws": 8}),
        ),
    ],
    ids=["series", "smooth", "images"],
)
def test_a_slice_of_a_batch_is_filled_as_if_alone(data, options, batches):
    together = golfjax.fill(data, each="series", quiet=True, **options)
    assert batches
    for number in (0, -1):
        alone = golfjax.fill(data.isel(series=number), quiet=True, **options)
        # Rounding moves where a search stops. Other random numbers would differ by far more.
        xr.testing.assert_allclose(together.isel(series=number), alone, atol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("data", "options"),
    [(walks(FEW), {"outliers": True}), (walks(FEW).clip(-2), {"bounds": (-2, None)})],
    ids=["outliers", "bounds"],
)
def test_chains_over_readings_agree_within_their_error(data, options, batches):
    """Rounding can send such a chain along another path."""
    together = golfjax.fill(data, each="series", draws=64, quiet=True, **options)
    assert batches
    for number in (0, -1):
        alone = golfjax.fill(data.isel(series=number), draws=64, quiet=True, **options)
        own = together.isel(series=number)
        error = np.sqrt(1 / alone.golfjax_effective_draws + 1 / together.golfjax_effective_draws)
        assert (abs(own.v - alone.v) <= 3 * error * alone.v_sd).all()
        np.testing.assert_allclose(own.v_sd, alone.v_sd, rtol=3 * error / np.sqrt(2))


@pytest.mark.slow
def test_a_fit_of_a_batch_fills_it_alike(batches):
    data = walks(FEW)
    fit = golfjax.fit(data, each="series", quiet=True)
    assert batches
    xr.testing.assert_allclose(fit.fill(), golfjax.fill(data, each="series", quiet=True))
