"""The leave-one-out errors, and the spread that `fill` derives from them."""

import dense
import jax
import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

import golfjax
from golfjax._core.gaps import find_gaps
from golfjax._filling.plan.scene import arrange
from golfjax._inference.imputer import Imputers
from golfjax._inference.prediction.calibration import (
    Geometry,
    leave_one_out,
    neighbourhoods,
    spread_factors,
)
from golfjax._inference.prediction.widening import _are_scattered


def test_leave_one_out_errors_match_dense():
    rng = np.random.default_rng(0)
    y = np.where(rng.uniform(size=(5, 4)) < 0.3, np.nan, rng.normal(size=(5, 4)))
    model = golfjax.models.pooled(np.arange(5.0), [np.arange(4.0)])
    values, seen = model.initial_values(y), ~np.isnan(y)
    parts = model.process(values)._unbatched()[0]
    matrix = dense.covariance(
        parts.loadings.matrices, parts.kernel, np.arange(5.0), parts.noise_variance
    )
    precision = np.linalg.inv(matrix[np.ix_(seen.ravel(), seen.ravel())])

    drawn = {"y_filled": values.pop("y_filled")}
    imputer = Imputers(model._bind(y), find_gaps(~seen), seen.sum()).at(values, drawn)
    found = [leave_one_out(imputer, drawn, key) for key in jax.random.split(jax.random.key(0), 300)]
    np.testing.assert_allclose(found[0][0][seen], precision @ y[seen], atol=0.05)
    simulated = np.concatenate([errors[:, seen] for _, errors in found])
    dense.assert_gaussian(simulated, np.zeros(seen.sum()), precision)


def factors(true_sd, dims, seed=0):
    rng = np.random.default_rng(seed)
    errors = true_sd * rng.normal(size=true_sd.shape)
    scene = arrange(xr.DataArray(errors, dims=dims), along=dims[0])
    return spread_factors(
        neighbourhoods(scene.geometry, errors.ndim),
        scene.observed,
        np.nan_to_num(errors),
        rng.normal(size=(5, *errors.shape)),
    )


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("dims", [("y", "x"), ("time", "y", "x")], ids=len)
def test_data_that_obey_the_model_keep_its_spread(dims, seed):
    shape = (100, 100) if len(dims) == 2 else (12, 30, 30)
    assert np.sqrt(np.mean(np.log(factors(np.ones(shape), dims, seed)) ** 2)) < 0.04


def test_a_rough_patch_widens_its_own_gaps_but_not_a_deep_hole():
    true_sd = np.ones((120, 200))
    true_sd[20:50, 20:50], true_sd[34:37, 34:37], true_sd[:, 120:] = 3, np.nan, np.nan
    found = factors(true_sd, ("y", "x"))
    assert found[35, 35] == pytest.approx(3, rel=0.25)
    assert found[80:, :100].mean() == pytest.approx(1, abs=0.05)
    np.testing.assert_allclose(found[:, 170:], 1)


def test_rough_steps_and_sites_are_told_apart():
    true_sd = np.ones((60, 12, 14))
    true_sd[7] *= 2
    true_sd[:, ::3, ::4] *= 3
    found = factors(true_sd, ("time", "y", "x"))
    assert np.median(found[7]) == pytest.approx(2, rel=0.2)
    assert np.median(found[:, 3, 4]) == pytest.approx(3, rel=0.25)
    assert np.median(found) == pytest.approx(1, abs=0.05)


def test_only_holes_with_an_inside_are_lent():
    noise = np.random.default_rng(0).normal(size=(6, 40, 40))
    geometry = Geometry(True, {1: False, 2: False})
    assert _are_scattered(noise > 0, geometry)
    assert not _are_scattered(gaussian_filter(noise, (0, 3, 3)) > 0, geometry)
