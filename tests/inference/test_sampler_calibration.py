"""Geweke's test: alternating a sweep with fresh data must leave the prior unchanged."""

import dense
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate

import golfjax as gj
from golfjax._inference.blocks import metropolis
from golfjax._inference.models.paper import jointly_robust

LOG_MEANS = {"range": -0.5, "nugget": -1.0, "loading_range": -0.7, "noise_variance": -1.5}
LOG_SD = 0.5
GAPS = np.arange(15).reshape(5, 3) % 4 == 1


def largest_z_score(build, imputation):
    priors = {name: dist.LogNormal(mean, LOG_SD) for name, mean in LOG_MEANS.items()}
    options = {"kernel": "matern12", "loading_kernel": "matern12", "rank": 2, "priors": priors}
    model = build(np.linspace(0, 1, 5), [np.linspace(0, 1, 3)], **options)
    kernel = model.sampler(imputation=imputation)
    state = kernel.init(
        jax.random.key(0), 500, None, (np.where(GAPS, np.nan, 0.1 * np.eye(5, 3)),), {}
    )

    def step(state, key):
        field = model.process(state.z).sample(key)
        y = jnp.where(GAPS, jnp.nan, field)
        cells = state.block_states[0]._replace(z={"y_filled": field})
        state = kernel.sample(
            state._replace(block_states=(cells, *state.block_states[1:])), (y,), {}
        )
        values = kernel.postprocess_fn((y,), {})(state.z)
        return state, jnp.hstack([(jnp.log(values[k]) - m) / LOG_SD for k, m in LOG_MEANS.items()])

    draws = np.asarray(jax.lax.scan(step, state, jax.random.split(jax.random.key(1), 12_000))[1])[
        1000:
    ]
    moments = np.hstack([draws, draws**2 - 1])
    return np.abs(moments.mean(0) / dense.standard_error(moments)).max()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "imputation"), [(gj.models.independent, "joint"), (gj.models.separable, "factors")]
)
def test_the_sweep_preserves_the_joint_distribution(build, imputation):
    assert largest_z_score(build, imputation) < 4


@pytest.mark.slow
def test_a_broken_acceptance_ratio_is_caught(monkeypatch):
    correct = metropolis.acceptance
    monkeypatch.setattr(metropolis, "acceptance", lambda new, old: correct(0.8 * new, 0.8 * old))
    assert largest_z_score(gj.models.independent, "joint") > 4


def test_the_jointly_robust_prior_has_a_gamma_total():
    """Gu and Li's density is t ** -1.5 * exp(-t), with t = cell / range + nugget."""
    cell = 0.3

    def along_total(total):
        # Integrate over the nugget at a fixed total; range = cell / (total - nugget).
        nuggets = np.linspace(0, total, 11)[:-1] + total / 20
        ranges = cell / (total - nuggets)
        density = np.exp(jointly_robust(ranges[:, None], nuggets, np.array([cell])))
        return total * np.mean(density * ranges**2 / cell)

    mass, mean = (
        integrate.quad(lambda u, k=k: 2 * u ** (1 + 2 * k) * along_total(u**2), 0, 7)[0]
        for k in (0, 1)
    )
    assert mean / mass == pytest.approx(0.5, rel=1e-6)
