"""Jumps and spikes in a series go into its mean, and leave the intervals elsewhere alone."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scenes import quick_fill
from scipy.signal import lfilter

import golfjax
from golfjax._estimator.structure.jumps import find_jumps, jump_levels

STEPS = np.arange(1200.0)
GAPS = np.isin(STEPS // 24, [9, 10, 21, 40]) | (STEPS % 97 < 5)
SHIFT = 3.0 * (STEPS >= 700)


def wandering(seed, memory=0.99):
    noise = np.random.default_rng(seed).normal(size=len(STEPS))
    return 0.05 * lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise)


def table(*columns):
    return np.where(GAPS[:, None], np.nan, np.transpose(columns))


def found_in(values):
    return [[jump.after, jump.series] for jump in find_jumps(values, STEPS[: len(values)])]


def series(values):
    times = pd.date_range("2024-01-01", periods=len(values), freq="h")
    return xr.DataArray(table(values)[:, 0], {"time": times}, name="v")


def test_shifts_and_spikes_are_found_at_their_steps():
    assert found_in(table(wandering(0) + SHIFT)) == [[700, 0]]
    assert found_in(table(wandering(0) + SHIFT - 2 * (STEPS == 300))) == [
        [300, 0],
        [301, 0],
        [700, 0],
    ]


@pytest.mark.parametrize("seed", range(20))
def test_noise_and_random_walks_have_no_jumps(seed):
    rng = np.random.default_rng(seed)
    noise = rng.normal(size=(rng.integers(20, 400), 1))
    holes = np.where(GAPS[: len(noise), None], np.nan, 0)
    for own in (noise, noise.cumsum(0), noise.cumsum(0) ** 2, noise.cumsum(0).cumsum(0)):
        assert found_in(own) == found_in(own + holes) == []


def test_a_habit_a_flood_and_a_slow_wave_are_no_jumps():
    switching = 3.0 * (STEPS // 50 % 2)
    wave = 100 * np.sin(STEPS / 70)
    flood = SHIFT * np.exp((700 - STEPS) / 30)
    for habit in (switching, wave, flood):
        assert found_in(table(wandering(0) + habit)) == []


def test_a_station_has_a_jump_only_if_another_shows_that_it_is_its_own():
    moved, calm = wandering(0) + SHIFT, wandering(1)
    assert found_in(table(calm, moved)) == [[700, 1]]
    assert found_in(table(calm + SHIFT, moved, wandering(2))) == []
    assert found_in(table(np.where(STEPS == 700, np.nan, calm), moved)) == []


def test_the_noise_of_two_readings_does_not_last_as_a_shift():
    values = table(wandering(0, memory=0) + 9 * (STEPS == 300))
    values[[299, 301], 0] = -0.1, 0.1
    level = jump_levels(find_jumps(values, STEPS), STEPS, 1)[:, 0]
    assert level[300] - level[0] == pytest.approx(9, abs=0.2)
    assert abs(level[-1] - level[0]) < 0.015  # four standard errors


def test_a_jump_changes_neither_the_fill_nor_its_spread(tmp_path):
    truth, fit = wandering(0), tmp_path / "fit.nc"
    plain = golfjax.fill(series(truth))
    shifted = golfjax.fill(series(truth + SHIFT), save_fit=fit)
    assert "Jumps" not in plain.golfjax_summary
    assert "Jumps in level, just before 2024-01-30T04" in shifted.golfjax_summary
    for result in (shifted, golfjax.fill(series(truth + SHIFT), fit=fit)):
        assert np.max(np.abs(result.v - SHIFT - plain.v)[GAPS] / plain.v_sd[GAPS]) < 0.5
        assert np.mean(result.v_sd[GAPS] / plain.v_sd[GAPS]) == pytest.approx(1, abs=0.15)


def test_a_jump_within_a_gap_may_have_come_at_any_of_its_steps():
    gap, truth = STEPS // 24 == 21, wandering(0) + 3.0 * (STEPS >= 510)
    plain, result = golfjax.fill(series(wandering(0))), golfjax.fill(series(truth), ensemble=100)
    # Every way in which the jump could fall between the readings on either side.
    paths = plain.v.values[gap] + 3.0 * np.tri(25, 24, -1)[:, ::-1]
    np.testing.assert_allclose(result.v[gap], paths.mean(0), atol=0.06)
    np.testing.assert_allclose(result.v_sd[gap], paths.std(0), rtol=0.03)
    members = result.v_ensemble.transpose("member", "time").values[:, gap]
    np.testing.assert_allclose(members.std(0), paths.std(0), rtol=0.05)
    assert np.all(np.minimum(abs(members), abs(members - 3)) < 0.3)
    assert np.mean((result.v_sd / plain.v_sd)[GAPS & ~gap]) == pytest.approx(1, abs=0.15)


def test_an_option_leaves_the_jump_in_the_series():
    assert "Jumps" not in quick_fill(series(wandering(0) + SHIFT), trend="none").golfjax_summary
