"""Every solver, on every kind of problem that it accepts, against dense algebra."""

import dataclasses
import functools

import dense
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import golfjax as gj
from golfjax._core.covariance import Outline
from golfjax._solvers.choice import FITTING, MEMBERS, SAMPLING, Work, choose_direct, choose_solver
from golfjax._solvers.cholesky import Cholesky
from golfjax._solvers.iterative.solver import ConjugateGradients
from golfjax._solvers.kriging import Kriging, KrigingInBlocks
from golfjax._solvers.protocol import Columns, Goal, Pattern, Readings, Regression, White
from golfjax._solvers.smoother import KalmanSmoother

STEPS = np.array([0.0, 0.4, 0.5, 1.3, 2.0, 2.2, 3.0, 3.3])
EVEN = tuple(np.arange(8) / 2)
NOISE, GOAL = 0.1, Goal(1e-7)


@dataclasses.dataclass(frozen=True, eq=False)
class Case:
    sites: tuple
    ranks: tuple
    kernel: object = gj.Matern32
    has_scale: bool = False
    has_trend: bool = False
    has_errors: bool = False
    link_axes: tuple = ()
    coefficients: int = 0
    steps: tuple = tuple(STEPS)

    @functools.cached_property
    def parts(self):
        rng, shape = np.random.default_rng(0), (len(STEPS), *self.sites)
        seen = (np.arange(np.prod(shape)).reshape(shape) * 7 % 11) > 2
        seen[3] = False
        variances = rng.uniform(0.01, 1, shape) * (rng.uniform(size=shape) < 0.5)
        return {
            "loadings": [
                dense.orthonormal(rng, *pair) for pair in zip(self.sites, self.ranks, strict=True)
            ],
            "ranges": rng.uniform(0.5, 2, self.ranks),
            "scale": rng.uniform(0.5, 2, shape) if self.has_scale else np.ones(shape),
            "seen": seen,
            "values": rng.normal(size=shape),
            "variances": variances * self.has_errors,
            "links": self.link_axes
            and dense.random_links(rng, (len(STEPS), *self.ranks), self.link_axes),
            "columns": rng.normal(size=(self.coefficients, *shape)),
        }

    def problem(self, x=(1.0, 1.0, 1.0, 1.0)):
        """`x` multiplies the ranges, the noise, the errors' variances and the values."""
        parts = self.parts
        process = gj.GOLF(
            parts["loadings"],
            self.kernel(x[0] * parts["ranges"]),
            np.array(self.steps),
            noise_variance=x[1] * NOISE,
            scale=parts["scale"],
            trend_basis=np.vander(STEPS, 2) if self.has_trend else None,
        )
        process = process._linked(parts["links"].links() if parts["links"] else None)
        variances = x[2] * jnp.asarray(parts["variances"]) if self.has_errors else None
        readings = Readings(
            x[3] * jnp.asarray(parts["values"]), jnp.asarray(parts["seen"]), variances
        )
        return process._unbatched()[0], readings

    def prior(self, x=(1.0, 1.0)):
        parts = self.parts
        kernel = self.kernel(x[0] * parts["ranges"])
        arguments = parts["loadings"], kernel, np.array(self.steps), x[1] * NOISE
        if parts["links"]:
            return dense.linked_covariance(*arguments, parts["links"], parts["scale"])
        return dense.covariance(*arguments, parts["scale"])

    @property
    def trend(self):
        if not self.has_trend:
            return None
        design = np.kron(np.vander(STEPS, 2), np.eye(np.prod(self.sites)))
        return self.parts["scale"].reshape(-1, 1) * design

    def log_density(self, x):
        parts = self.parts
        matrix = self.prior(x) + np.diag(x[2] * parts["variances"].ravel())
        values = np.where(parts["seen"], x[3] * parts["values"], np.nan)
        return dense.log_density(values, matrix, self.trend)

    def posterior(self, noise=True):
        """Of the field. Coefficients have a unit normal prior."""
        parts, seen = self.parts, self.parts["seen"].ravel()
        columns = parts["columns"].reshape(self.coefficients, seen.size)
        prior = self.prior() + columns.T @ columns
        matrix = (prior + np.diag(parts["variances"].ravel()))[np.ix_(seen, seen)]
        if not noise:
            prior = prior - NOISE * np.diag(parts["scale"].ravel() ** 2)
        designs = (self.trend[seen], self.trend) if self.has_trend else ()
        return dense.condition(
            prior, prior[:, seen], matrix, parts["values"].ravel()[seen], *designs
        )

    def solver(self, member):
        latent = np.asarray(self.problem()[1].latent)
        return member.of(Pattern(latent, seen=self.parts["seen"]))


def with_constant(ranges):
    return gj.Matern32(ranges) + gj.Constant(0.4)


def product(ranges):
    return 2.0 * gj.Matern32(ranges) * (gj.Cycle(2.0, 5.0) + gj.Constant())


CASES = {
    "one series": Case((1,), (1,), with_constant),
    "low rank, scales and errors": Case((5,), (2,), has_scale=True, has_errors=True),
    "trend": Case((3,), (2,), gj.Matern12, has_scale=True, has_trend=True, has_errors=True),
    "links among steps": Case((4,), (3,), gj.Matern12, has_scale=True, link_axes=(0,)),
    "links among sites": Case((3,), (3,), gj.Matern12, has_errors=True, link_axes=(1,)),
    "coefficients": Case((3,), (3,), gj.Matern12, has_errors=True, coefficients=2),
    "two site axes": Case((3, 2), (2, 2), gj.Matern12, has_errors=True),
    "even steps": Case((3, 2), (2, 2), has_scale=True, has_errors=True, coefficients=1, steps=EVEN),
    "product": Case((3,), (3,), product),
    "dense kernel": Case((3,), (2,), lambda r: gj.Gaussian(r) * gj.Matern12(3.0)),
}
SLOW = "even steps", "one series", "links among steps", "two site axes", "product", "dense kernel"


def accepted(members):
    return [
        pytest.param(
            case, member, id=f"{name}-{member.__name__}", marks=[pytest.mark.slow] * (name in SLOW)
        )
        for name, case in CASES.items()
        for member in members
        if member is not KalmanSmoother or not (case.link_axes or name == "dense kernel")
        if member is not Kriging or case.steps == EVEN
    ]


DIRECT = [member for member in MEMBERS if member.is_direct]


def regression_of(case, white):
    if not case.coefficients:
        return None
    return Regression(Columns(case.parts["columns"]), jnp.ones(case.coefficients), white)


@pytest.mark.parametrize(("case", "member"), accepted(MEMBERS))
def test_the_mean_and_the_law_of_the_draws(case, member):
    """A draw is linear in its noise, so unit noises give its covariance with no sampling error."""
    covariance, readings = case.problem()
    solver, shape = case.solver(member), readings.values.shape
    size = readings.values.size

    @jax.jit
    def solve(covariance, readings, noises):
        system = solver.factorise(covariance, readings)

        def one(noise):
            of_field, of_errors, of_prior = jnp.split(noise, [size, 2 * size])
            white = White(of_field.reshape(shape), of_errors.reshape(shape))
            regression = regression_of(case, of_prior)
            return system.solve(readings.values, jnp.zeros(shape), white, GOAL, regression)

        return jax.lax.map(one, noises)

    count = 2 * size + case.coefficients
    found = solve(covariance, readings, np.eye(count + 1, count, -1))
    fields = np.reshape(found.field, (count + 1, size))
    mean, spread = case.posterior()
    assert found.report.converged.all()
    assert found.report.solver == ("direct" if member.is_direct else "iterative")
    np.testing.assert_allclose(fields[0], mean, atol=1e-6)
    responses = fields[1:] - fields[0]
    np.testing.assert_allclose(responses.T @ responses, spread, atol=1e-6)


@pytest.mark.parametrize(("case", "member"), accepted(DIRECT))
def test_the_density_and_its_gradient(case, member):
    solver = case.solver(member)
    value, slopes = jax.jit(jax.value_and_grad(lambda x: solver.log_density(*case.problem(x))))(
        np.ones(4)
    )
    np.testing.assert_allclose(value, case.log_density(np.ones(4)), rtol=1e-10)
    expected = [
        (case.log_density(1 + h) - case.log_density(1 - h)) / 2e-5 for h in 1e-5 * np.eye(4)
    ]
    np.testing.assert_allclose(slopes, expected, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize(("case", "member"), accepted(DIRECT))
def test_exact_variances_and_leave_one_out(case, member):
    covariance, readings = case.problem()
    system = case.solver(member).factorise(covariance, readings)
    variance = system.variance(regression_of(case, jnp.zeros(case.coefficients)))
    np.testing.assert_allclose(variance.ravel(), np.diag(case.posterior()[1]), atol=1e-9)
    if case.link_axes or case.coefficients:
        return
    signal = np.diag(case.posterior(noise=False)[1])
    np.testing.assert_allclose(system.signal_variance().ravel(), signal, atol=1e-9)
    seen = case.parts["seen"].ravel()
    matrix = case.prior() + np.diag(case.parts["variances"].ravel())
    precision = np.linalg.inv(matrix[np.ix_(seen, seen)])
    if case.has_trend:
        weighted = precision @ case.trend[seen]
        precision -= weighted @ np.linalg.solve(case.trend[seen].T @ weighted, weighted.T)
    errors, variances = (np.ravel(own)[seen] for own in system.leave_one_out(readings.values))
    np.testing.assert_allclose(variances, 1 / np.diag(precision), rtol=1e-7)
    expected = precision @ case.parts["values"].ravel()[seen] / np.diag(precision)
    np.testing.assert_allclose(errors, expected, atol=1e-7)


def test_the_smoother_has_second_derivatives():
    case = CASES["trend"]

    def density(stretch):
        return KalmanSmoother().log_density(*case.problem((stretch, stretch, 1.0, 1.0)))

    values = [case.log_density((1 + h, 1 + h, 1, 1)) for h in (-1e-3, 0, 1e-3)]
    expected = np.diff(values, 2)[0] / 1e-6
    assert jax.jit(jax.hessian(density))(1.0) == pytest.approx(expected, rel=1e-4)


def outline(steps, sites, rank):
    process = gj.GOLF(np.eye(sites, rank), gj.Matern32(3.0), np.arange(steps), noise_variance=0.1)
    return process._unbatched()[0].outline()


def test_the_choice_follows_the_cost():
    def chosen(steps, sites, rank, count, **changes):
        latent = np.arange(steps * sites).reshape(steps, sites) < count
        own = outline(steps, sites, rank)._replace(**changes)
        return type(choose_solver(own, Pattern(latent), Work(solves=5)))

    assert chosen(20_000, 1, 1, 4000) is KalmanSmoother
    assert chosen(200, 300, 10, 30_000) is KalmanSmoother
    assert chosen(200, 300, 10, 30_000, has_links=True) is ConjugateGradients
    assert chosen(200, 300, 300, 20) is Cholesky
    assert chosen(200, 300, 300, 30_000) is ConjugateGradients


def test_a_direct_solve_that_is_too_large_is_refused():
    with pytest.raises(ValueError, match=r"500 x 900 cells at rank 900.*JointDraw.*fit_map"):
        choose_direct(outline(500, 900, 900), Pattern(np.ones((500, 900), bool)))
    with pytest.raises(ValueError, match="Unknown solver 'exact'"):
        choose_solver(outline(5, 2, 2), Pattern(np.ones((5, 2), bool)), Work(), "exact")


def test_kriging_in_blocks_is_the_mean_of_their_dense_densities():
    case = CASES["even steps"]
    parts = case.parts
    blocks = np.flatnonzero(parts["seen"])[:24].reshape(8, 3).T
    matrix = case.prior() + np.diag(parts["variances"].ravel())
    each = [
        dense.log_density(parts["values"].ravel()[own], matrix[np.ix_(own, own)]) for own in blocks
    ]
    found = KrigingInBlocks(blocks).log_density(*case.problem())
    np.testing.assert_allclose(found, np.mean(each), rtol=1e-10)


def test_a_sparse_lattice_is_kriged_and_fitted_in_blocks_that_hold_its_readings():
    seen = np.random.default_rng(0).random((200, 100)) < 0.1
    pattern = Pattern(~seen, seen=seen)
    outline = Outline(seen.shape, (100,), 4, is_toeplitz=True)
    solver = choose_solver(outline, pattern, FITTING)
    assert isinstance(solver, Kriging) and not solver.has_cheap_variance(seen.size)
    index = solver.for_fitting(pattern).index
    assert seen.ravel()[index].all() and len(np.unique(index)) > 0.99 * seen.sum()
    assert isinstance(choose_solver(outline, pattern, SAMPLING), ConjugateGradients)
