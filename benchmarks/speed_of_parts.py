"""The speed of a sweep, a likelihood and a solver iteration, once compiled."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import golfjax
from golfjax._core.pytree import cast
from golfjax._solvers.iterative.solver import ConjugateGradients
from golfjax._solvers.protocol import Pattern, Readings

from .applications import gibbs_chain, paper_model
from .datasets import VARIABLES, load
from .timing import spread, timings, unit


def sweeps(folder: Path, quick: bool) -> Iterator[dict]:
    for name in ("heaton", "noaa"):
        draws = gibbs_chain(*paper_model(name, folder, quick), 100, "factors", None)
        yield {
            "sweep of Algorithm 1": name,
            "units": spread(timings(draws.__next__, 50) / unit()),
        }


def likelihoods(quick: bool) -> Iterator[dict]:
    import celerite2
    import tinygp

    factors, inputs = 8 if quick else 150, np.arange(500.0)
    rng = np.random.default_rng(0)
    y, ranges = (
        jnp.asarray(rng.normal(size=(500, factors))),
        jnp.asarray(rng.uniform(5, 50, factors)),
    )
    pairs = {
        "Matérn 5/2": (golfjax.Matern52, tinygp.kernels.quasisep.Matern52),
        "Matérn 1/2": (golfjax.Matern12, tinygp.kernels.quasisep.Exp),
    }
    for name, (ours, theirs) in pairs.items():

        def golf(p: tuple, y: jax.Array, family: Any = ours) -> jax.Array:
            process = golfjax.GOLF(np.eye(factors), family(p[0], p[1]), inputs, noise_variance=p[2])
            # The factors alone, as for the others: no projection is timed.
            return process._unbatched()[0].process.log_density(y, p[2]).sum()

        def tiny(p: tuple, y: jax.Array, family: Any = theirs) -> jax.Array:
            def one(length: jax.Array, variance: jax.Array, values: jax.Array) -> jax.Array:
                kernel = family(length, jnp.sqrt(variance))
                return tinygp.GaussianProcess(
                    kernel, inputs, diag=p[2], assume_sorted=True
                ).log_probability(values)

            return jax.vmap(one, (0, 0, 1))(p[0], p[1], y).sum()

        def celerite() -> float:
            terms = (celerite2.terms.RealTerm(a=1.0, c=1 / r) for r in np.asarray(ranges))
            processes = (celerite2.GaussianProcess(term, inputs, diag=0.1) for term in terms)
            return sum(
                p.log_likelihood(c) for p, c in zip(processes, np.asarray(y).T.copy(), strict=True)
            )

        arguments = (ranges, jnp.ones(factors), jnp.array(0.1)), y
        for work, transform in {
            "value": lambda f: f,
            "value and gradient": jax.value_and_grad,
        }.items():
            programs = [jax.jit(transform(f)) for f in (golf, tiny)]
            answers = [jax.tree.leaves(program(*arguments)) for program in programs]
            np.testing.assert_allclose(*map(np.hstack, answers), rtol=1e-6)
            mine, other = (timings(lambda f=f, a=arguments: f(*a), 30) for f in programs)
            row = {
                "likelihood": f"{name}, {work}",
                "units": spread(mine / unit()),
                "times faster than tinygp": spread(other / mine),
            }
            comparable = ours is golfjax.Matern12 and work == "value"
            if comparable:
                np.testing.assert_allclose(celerite(), answers[0][0])
            yield row | {
                "than celerite2": spread(timings(celerite, 30) / mine) if comparable else "-"
            }


def iterations(folder: Path, quick: bool) -> Iterator[dict]:
    """The two operators of one solver iteration, against their matrix products alone."""

    @jax.jit
    def operators(precision: Any, multilevel: Any, field: jax.Array) -> jax.Array:
        return multilevel.apply(precision.multiply(field))

    @jax.jit
    def products(precision: Any, multilevel: Any, field: jax.Array) -> jax.Array:
        field = precision.loadings.expand(precision.loadings.project(field))
        return sum(level.expand(level.project(field)) for level in multilevel.loadings)

    for name in ("heaton", "noaa", "alboran"):
        values = load(name, folder, quick)[0][VARIABLES[name]].values
        values = values.T if name == "heaton" else values
        inputs, *sites = map(np.arange, values.shape)
        model = golfjax.models.pooled(inputs, sites)
        covariance = model.process(model.initial_values(values))._unbatched()[0]
        gaps = np.isnan(values)
        system = ConjugateGradients.of(Pattern(gaps)).factorise(covariance, Readings(values, ~gaps))
        parts = cast((system.precision, system.preconditioner, np.nan_to_num(values)), jnp.float32)
        whole, floor = (timings(lambda f=f, p=parts: f(*p)) for f in (operators, products))
        yield {
            "solver iteration": name,
            "units": spread(whole / unit()),
            "times its matrix products": spread(whole / floor),
        }
