"""The predictive law of a cell, against SciPy and against plain simulation."""

import numpy as np
import pytest
from scipy import stats

from golfjax._estimator.scales import Scale
from golfjax._estimator.spread.tails import stretched
from golfjax._filling.assemble.laws import law_of

MEANS, SDS = np.array([[-1.0, 0.2, 1.5]]), np.array([[0.3, 1.0, 0.6]])


def test_a_logarithm_gives_the_lognormal():
    law = law_of(Scale("log", centres=[1.0], spreads=[0.8]), MEANS, SDS)
    exact = stats.lognorm(0.8 * SDS[0], scale=np.exp(1 + 0.8 * MEANS[0]))
    np.testing.assert_allclose(law.moments(), [exact.mean(), exact.std()], rtol=1e-6)
    np.testing.assert_allclose(law.quantile(0.9), exact.ppf(0.9))


@pytest.mark.parametrize(
    ("scale", "seen"),
    [
        (Scale("none", 0, 3, centres=[1.0], spreads=[2.0]), lambda z: np.clip(1 + 2 * z, 0, 3)),
        (Scale("sqrt", 0, centres=[0.5], spreads=[2.0]), lambda z: np.maximum(0.5 + 2 * z, 0) ** 2),
    ],
    ids=["bounds", "square root"],
)
def test_bounded_laws_match_decoded_draws(scale, seen):
    draws = seen(MEANS + SDS * stats.norm.ppf((np.arange(400_000) + 0.5) / 400_000)[:, None])
    law = law_of(scale, MEANS, SDS)
    np.testing.assert_allclose(law.moments(), [draws.mean(0), draws.std(0)], atol=1e-3)
    for probability in (0.025, 0.975):
        np.testing.assert_allclose(
            law.quantile(probability), np.quantile(draws, probability, 0), atol=1e-3
        )
    assert law.quantile(0.025)[0] == 0


def test_an_angle_near_north_stays_near_north():
    scale = Scale("none", 0, 360, 360, spreads=[1, 1], centres=[0, 0])
    means, sds = np.array([[0.9], [-0.02]]), np.array([[0.1], [0.2]])
    cos, sin = means + sds * np.random.default_rng(0).normal(size=(2, 200_000))
    angles, law = np.degrees(np.arctan2(sin, cos)), law_of(scale, means, sds)
    mean, sd = law.moments()
    assert mean[0] == pytest.approx(stats.circmean(angles, 360), abs=0.2)
    assert sd[0] == pytest.approx(angles.std(), rel=0.02)
    assert law.quantile(0.975)[0] - 360 == pytest.approx(np.quantile(angles, 0.975), abs=0.7)
    assert law.near(np.array([2.0]))[0] == pytest.approx(362)


def test_heavy_tails_match_decoded_draws():
    scale = Scale("log", 0, centres=[0.5], spreads=[0.5], shift=1.0)
    law = law_of(scale, MEANS, SDS, 0.6)
    scores = stats.norm.ppf((np.arange(400_000) + 0.5) / 400_000)[:, None]
    draws = np.maximum(np.exp(0.5 + 0.5 * (MEANS + SDS * stretched(scores, law.tails))) - 1, 0)
    assert law.tails.max() == 0.6 and law.tails.min() > 0.3
    np.testing.assert_allclose(law.moments(), [draws.mean(0), draws.std(0)], rtol=1e-2, atol=1e-3)
    np.testing.assert_allclose(law.member(SDS * scores[-9000]), draws[-9000])


def test_limits_give_the_truncated_normal_even_far_in_a_tail():
    lower, upper = np.array([3.0, -np.inf, 1.0]), np.array([np.inf, 0.0, 2.0])
    law = law_of(Scale(), MEANS, SDS).between(lower, upper)
    exact = stats.truncnorm(*(np.array([lower, upper]) - MEANS) / SDS, MEANS[0], SDS[0])
    np.testing.assert_allclose(law.moments(), [exact.mean(), exact.std()], rtol=1e-5)
    np.testing.assert_allclose(law.quantile(0.9), exact.ppf(0.9))


def test_a_logarithm_goes_on_straight_above_its_knee():
    scale = Scale("log", 0, centres=[0.0], spreads=[2.0], shift=1.0, knee=99.0)
    values = np.array([0.0, 9.0, 99.0, 299.0])
    [layer] = scale.encode(values)
    np.testing.assert_allclose(2 * layer, [0, np.log(10), np.log(100), np.log(100) + 2])
    np.testing.assert_allclose(scale.decode([layer]), values, atol=1e-12)


def test_heavy_tails_do_not_carry_off_the_mean_of_a_logarithm():
    sds = np.array([[0.05, 0.5, 1.0, 2.0]])
    means = law_of(Scale("log"), 0 * sds, sds, tails=1.2).moments()[0]
    assert np.all(means / np.exp(sds[0] ** 2 / 2) < [1.01, 1.05, 1.1, 1.6])
