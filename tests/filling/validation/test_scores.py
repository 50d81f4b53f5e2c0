import numpy as np
import pytest
import xarray as xr
from scipy import ndimage, stats

from golfjax._filling.plan.arrange import arrange
from golfjax._filling.validation.hiding import hide_like_own_gaps
from golfjax._filling.validation.interpolation import interpolations
from golfjax._filling.validation.scores import distribution_scores


def scene_of(values, dims):
    array = xr.DataArray(values, dims=dims)
    return arrange(array)


def test_scores_match_their_closed_forms():
    truth, sd = np.random.default_rng(0).normal(size=500), 0.7
    scores = distribution_scores(truth, stats.norm(np.zeros(500), sd).ppf, 0.9)
    z, half = truth / sd, sd * stats.norm.ppf(0.95)
    crps = sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    assert scores["crps"] == pytest.approx(crps.mean(), rel=1e-3)
    assert scores["interval_score"] == pytest.approx(
        2 * half + 20 * np.maximum(np.abs(truth) - half, 0).mean()
    )
    assert scores["coverage"] == np.mean(np.abs(truth) <= half)


def test_interpolation_is_exact_on_a_plane():
    plane = np.tensordot([1.0, 2.0, -3.0], np.indices((5, 8, 9)), 1)
    gappy = plane.copy()
    gappy[1:3, 2:5, 3:7] = np.nan
    scene = scene_of(gappy, ("time", "y", "x"))
    baselines = interpolations(scene)
    assert list(baselines) == ["linear in space", "linear along time"]
    for field in baselines.values():
        np.testing.assert_allclose(scene.restore(field), plane, atol=1e-9)


def test_hidden_gaps_have_the_shape_of_the_real_ones():
    values = np.zeros((100, 100))
    values[::10, 40:47] = np.nan
    scene = scene_of(values, ("y", "x"))
    hidden = scene.restore(hide_like_own_gaps(scene, 0.05, np.random.default_rng(0)))
    assert not (hidden & np.isnan(values)).any()
    shapes = [hidden[box].shape for box in ndimage.find_objects(ndimage.label(hidden)[0])]
    assert max(set(shapes), key=shapes.count) == (1, 7)
