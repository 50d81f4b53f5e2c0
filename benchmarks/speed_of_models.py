"""The cost of NumPyro models with gaps: their likelihood, SVI, and Laplace against an HSGP."""

import time
from collections.abc import Callable, Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
from jaxtyping import ArrayLike
from numpyro.contrib.hsgp.laplacian import eigenfunctions
from numpyro.contrib.hsgp.spectral_densities import diag_spectral_density_matern
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, SVI, Trace_ELBO, init_to_median
from numpyro.infer.autoguide import AutoDelta

import golfjax

from .timing import timings

_RANK = 10
_SITE_RANGE = 0.3
# The HSGP's domain over the data's, and its basis functions along time.
_MARGIN = 1.5
_BASIS = 30
_SIDE = 50


def _process(
    steps: int, sites: int, length: float, variance: float = 1.0, **others: float
) -> golfjax.GOLF:
    places = np.linspace(-1, 1, sites)
    loadings, shares = golfjax.eigen_loadings(golfjax.Matern32(2 * _SITE_RANGE), places, rank=_RANK)
    kernel = golfjax.Matern32(length, variance * shares)
    return golfjax.GOLF(loadings, kernel, np.arange(float(steps)), **others)


def growth(quick: bool) -> Iterator[dict]:
    """Value and gradient of the observed cells' likelihood, on 50 sites with 30% gaps."""
    first: list[float] = []
    for steps in (20, 200) if quick else (500, 5000):
        y = np.array(_process(steps, 50, 10.0, noise_variance=0.1).sample(jax.random.key(0)))
        y[np.random.default_rng(0).random(y.shape) < 0.3] = np.nan

        def density(parameters: jax.Array, y: np.ndarray = y) -> jax.Array:
            length, noise = parameters
            return _process(*y.shape, length, noise_variance=noise).log_prob(y)

        point = jnp.array([8.0, 0.2])
        program = jax.jit(jax.value_and_grad(density)).lower(point).compile()
        seconds = np.median(timings(lambda program=program, point=point: program(point)))
        size = program.memory_analysis().temp_size_in_bytes
        first = first or [seconds, size]
        yield {
            "steps": steps,
            "milliseconds": 1000 * seconds,
            "MB": size / 1e6,
            "times as long": seconds / first[0],
            "times the memory": size / first[1],
        }


def _stack(steps: int, length: ArrayLike, noise: ArrayLike) -> golfjax.GOLF:
    loadings, shares = golfjax.eigen_loadings(golfjax.Matern32(6.0), np.arange(float(_SIDE)))
    kernel = golfjax.Matern32(length, jnp.outer(shares, shares))
    return golfjax.GOLF([loadings, loadings], kernel, np.arange(float(steps)), noise_variance=noise)


def _gappy_stack(y: np.ndarray) -> None:
    logs = numpyro.sample("logs", dist.Normal(jnp.array([1.5, -2.0]), 1).to_event())
    golfjax.observe("y", _stack(len(y), *jnp.exp(logs)), y, marginal="stochastic")


def svi(quick: bool) -> Iterator[dict]:
    """NumPyro's SVI on stacks of images with 30% gaps, whose range is 8 and whose noise is 0.05."""
    count = 5 if quick else 120
    first: list[float] = []
    for steps in (2, 4) if quick else (40, 400):
        y = np.array(_stack(steps, 8.0, 0.05).sample(jax.random.key(0)))
        y[np.random.default_rng(0).random(y.shape) < 0.3] = np.nan
        model = partial(_gappy_stack, y)
        guide = AutoDelta(model)
        optimizer = optax.adam(optax.cosine_decay_schedule(0.15, count), b2=0.9)
        inference = SVI(model, guide, optimizer, Trace_ELBO())
        state = inference.init(jax.random.key(0))
        update = jax.jit(inference.update).lower(state).compile()
        started = time.perf_counter()
        for _ in range(count):
            state = jax.block_until_ready(update(state)[0])
        seconds = (time.perf_counter() - started) / count
        size = update.memory_analysis().temp_size_in_bytes
        first = first or [seconds, size]
        length, noise = np.exp(guide.median(inference.get_params(state))["logs"])
        yield {
            "cells": y.size,
            "seconds a step": seconds,
            "MB": size / 1e6,
            "times as long": seconds / first[0],
            "times the memory": size / first[1],
            "range": length,
            "noise": noise,
        }


def _priors() -> tuple[jax.Array, jax.Array, jax.Array]:
    return (
        numpyro.sample("level", dist.Normal(1, 2)),
        numpyro.sample("length", dist.LogNormal(2.5, 0.5)),
        numpyro.sample("variance", dist.LogNormal(-1, 1)),
    )


def _poisson(field: jax.Array) -> dist.Distribution:
    return dist.Poisson(jnp.exp(field))


def _laplace(y: np.ndarray) -> None:
    level, length, variance = _priors()
    process = _process(*y.shape, length, variance, noise_variance=1e-6, mean=level)
    golfjax.observe("y", process, y, likelihood=_poisson)


def _hsgp(y: np.ndarray) -> None:
    def basis(size: int, length: jax.Array, count: int) -> jax.Array:
        density = diag_spectral_density_matern(1.5, 1.0, length, _MARGIN, count, 1)
        return eigenfunctions(jnp.linspace(-1, 1, size), _MARGIN, count) * jnp.sqrt(density)

    (level, length, variance), seen = _priors(), ~np.isnan(y)
    weights = numpyro.sample("weights", dist.Normal().expand([_BASIS, _RANK]).to_event())
    over_time = basis(len(y), 2 * length / (len(y) - 1), _BASIS)
    over_sites = basis(y.shape[1], 2 * _SITE_RANGE, _RANK)
    field = level + jnp.sqrt(variance) * over_time @ weights @ over_sites.T
    numpyro.sample("y", _poisson(field).mask(seen), obs=np.nan_to_num(y))


def _mixing(model: Callable, y: np.ndarray, draws: int) -> dict:
    """Of the draws after warm-up, once compiled."""
    kernel = NUTS(lambda: model(y), init_strategy=init_to_median)
    mcmc = MCMC(kernel, num_warmup=draws // 4, num_samples=draws, progress_bar=False)
    mcmc.warmup(jax.random.key(1))
    for seed in (2, 3):
        started = time.perf_counter()
        mcmc.run(jax.random.key(seed))
        found = jax.block_until_ready(mcmc.get_samples(group_by_chain=True))
        seconds = time.perf_counter() - started
    names = ("level", "length", "variance")
    least = min(float(effective_sample_size(np.asarray(found[name]))) for name in names)
    row = {"seconds": seconds, "least effective draws": least, "a second": least / seconds}
    return row | {name: float(found[name].mean()) for name in names}


def counts(quick: bool) -> Iterator[dict]:
    """A Poisson field of rank 10 with a fifth missing, and three parameters."""
    shape, rng = (12, 10) if quick else (100, 50), np.random.default_rng(0)
    field = _process(*shape, 12.0, 0.4, noise_variance=1e-6, mean=1.5).sample(jax.random.key(0))
    y = np.where(rng.random(shape) < 0.2, np.nan, rng.poisson(np.exp(field)))
    for label, model in {"Laplace": _laplace, "separable HSGP": _hsgp}.items():
        yield {"counts by": label} | _mixing(model, y, 20 if quick else 2000)
