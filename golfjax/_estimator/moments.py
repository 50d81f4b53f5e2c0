"""The mean and spread of a route's draws, in memory that does not grow with their number."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence

import jax
import numpy as np
from jaxtyping import Array, Float
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

from .._core.covariance import Field
from .._inference.blocks.draws import Conditional
from .._inference.compilation import program
from .._inference.imputer import Imputer, exact_variance, no_noise, remixed, shifted, white_noise
from .._inference.models.learned import MeanLinks
from .fitting.chain import Exact, State, run_chain, with_mean
from .fitting.collapsed import SWEEPS_IN_A_BLOCK, solve_block
from .fitting.routes import Route
from .geometry import Lattice
from .padding import with_steps
from .problem import Problem, Tick
from .spread.pooling import Pooling, Variance

Watcher = Callable[[State], object]

# The standard deviation should be as good as that of so many independent draws.
ENOUGH_DRAWS = 24
_FEWEST_DRAWS = 3
_MOST_DRAWS = 128
_CELL_DRAWS = 2e5
_LEAST_ERROR = 0.02
_WATCHED_CELLS = 256
# After a chain, or beside an exact variance, draws show what leave-one-out errors to expect.
_MOST_SIMULATIONS = 24
_SIMULATED_CELLS = 2e4
# Every so many draws, one stands in for the data, to show how far those errors scatter by chance.
_DRAWS_PER_CONTROL = 8
_MOST_CONTROLS = 8


@program
def accumulate(sums: Float[Array, "2 steps *sites"], value: Field, origin: Field) -> Array:
    return sums + jax.numpy.stack([value - origin, (value - origin) ** 2])


class Sums:
    """Of departures from an origin, and of their squares. They stay on the device."""

    def __init__(self, origin: Field) -> None:
        self.origin = origin
        self.count = 0
        self._sums = jax.device_put(np.zeros((2, *origin.shape), origin.dtype))

    def add(self, value: Field) -> None:
        self._sums = accumulate(self._sums, value, self.origin)
        self.count = self.count + 1

    def mean(self) -> Lattice:
        return np.asarray(self.origin) + np.asarray(self._sums)[0] / self.count

    def mean_square(self, centre: Lattice) -> Lattice:
        first, second = np.asarray(self._sums) / self.count
        shift = centre - np.asarray(self.origin)
        return np.maximum(second - 2 * shift * first + shift**2, 0)


class Draws:
    """The exact mean at one state, and independent draws about it.

    At an observed cell, the score of the mean is its leave-one-out error over that error's
    variance. A draw's score, less the mean's, is the same quantity for data from the model.
    """

    def __init__(
        self, state: State, imputer: Imputer, rng: np.random.Generator, rough: float = 0.0
    ) -> None:
        self.state = state
        self._imputer = imputer
        self._rng = rng
        self._rough = rough
        self.halves: list[Sums] = []
        self._controls: list[Field] = []

    @functools.cached_property
    def law(self) -> Conditional:
        return remixed(self.state.law(self._imputer), self.state.drawn, self._rng)

    def _solves(self, count: int, members: float) -> Iterator[tuple[State, Field]]:
        """Each with its score. The first batch begins with the mean."""
        size = self.law.noise_size
        is_first = not self.halves
        noises = itertools.chain(
            [no_noise(size)] * is_first, (white_noise(self._rng, size) for _ in range(count))
        )
        start = self.state.drawn
        total = count + is_first
        how: dict = {"rough": self._rough, "exact": is_first + members, "are_last": not self._rough}
        for drawn, info in self._imputer.solve(self.law, start, noises, total, **how):
            yield dataclasses.replace(self.state, drawn=drawn, info=info), info.score

    def extend(self, count: int, members: float = 0) -> Iterator[State]:
        """Draws that are no `members` serve only a spread."""
        for state, score in self._solves(count, members):
            field = state.drawn["y_filled"]
            if not self.halves:
                self.state = state
                self.halves = [Sums(field) for _ in range(2)]
                self._scores = Sums(score)
                continue
            if self.count % _DRAWS_PER_CONTROL or len(self._controls) == _MOST_CONTROLS:
                self._scores.add(score)
            else:
                self._controls.append(score)
            self.halves[self.count % 2].add(field)
            yield state

    @property
    def has_exact_variance(self) -> bool:
        return self._imputer.has_cheap_variance

    @property
    def count(self) -> int:
        return sum(half.count for half in self.halves)

    @property
    def mean(self) -> Lattice:
        return np.asarray(self.state.drawn["y_filled"])

    def response(self, change: Lattice) -> Lattice:
        """How the mean moves when this is added to the observations."""
        law = shifted(self.law, with_steps(change, len(self.mean)))
        noises = [no_noise(law.noise_size)]
        [(moved, _)] = self._imputer.solve(law, self.state.drawn, noises, rough=self._rough)
        return np.asarray(moved["y_filled"]) - self.mean

    def leave_one_out(self) -> tuple[Lattice, ...]:
        """The squared errors of the data, the mean of most draws', and those of the other draws."""
        actual = np.asarray(self._scores.origin)
        controls = ((np.asarray(own) - actual) ** 2 for own in self._controls)
        return actual**2, self._scores.mean_square(actual), *controls


class _DrawsOfBlock(Draws):
    """After a collapsed chain, whose program spares compiling the solver's own."""

    def _solves(self, count: int, members: float) -> Iterator[tuple[State, Field]]:
        assert not self.halves and count <= SWEEPS_IN_A_BLOCK, "one block is all that is drawn"
        state = self.state
        repeated = jax.tree.map(lambda own: np.stack([own] * SWEEPS_IN_A_BLOCK), state.parameters)
        block = solve_block(self._imputer, state.drawn, repeated, self._rng)
        means = [(block.exact.mean[0], block.score_of_mean[0])]
        draws = zip(block.drawn["y_filled"][:count], block.score_of_draw[:count], strict=True)
        for field, score in itertools.chain(means, draws):
            yield dataclasses.replace(state, drawn=state.drawn | {"y_filled": field}), score


@dataclasses.dataclass(frozen=True)
class Moments:
    """The `variance` is of the wanted cells.

    The draws `at_rest` are at the last parameters, and at the mean of any links.
    """

    mean: Lattice
    variance: Lattice
    leave_one_out: tuple[Lattice, ...]
    at_rest: Draws
    last: State
    draws: int
    effective_draws: float
    r_hat: float = 1.0


def _mixing(traces: np.ndarray) -> tuple[float, float]:
    """The effective sample size and R-hat of the median cell."""
    count = traces.shape[0] * traces.shape[1]
    traces = traces[..., np.ptp(traces, axis=1).all(0)].astype(float)
    if not traces.size:
        return count, 1.0
    with np.errstate(divide="ignore", invalid="ignore"):  # a short chain can look antithetic
        effective = float(np.median(np.abs(effective_sample_size(traces))))
        return min(count, effective), float(np.median(split_gelman_rubin(traces)))


def _pooling(problem: Problem) -> Pooling | None:
    if not problem.wanted.any():
        return None
    return Pooling(np.isnan(problem.y), problem.wanted, problem.geometry)


def _pooled_variance(
    problem: Problem,
    pooling: Pooling | None,
    mean: Lattice,
    halves: Sequence[Sums],
    law: Conditional,
) -> Variance:
    """As if the draws were independent."""
    if pooling is None:
        return Variance(np.zeros(problem.y.shape), 0.0)
    steps = len(problem.y)
    scale = np.asarray(law.system.covariance.scale)[:steps]
    squares = [half.mean_square(mean)[:steps] for half in halves]
    return pooling.variance(squares, scale, sum(half.count for half in halves))


def _moments(
    problem: Problem, mean: Lattice, variance: Variance, draws: int, at_rest: Draws
) -> Moments:
    """Without the steps that pad the shape."""
    steps = len(problem.y)
    one_out = tuple(own[:steps] for own in at_rest.leave_one_out()) if at_rest.count else ()
    effective = max(draws, 1 / (2 * max(variance.error, _LEAST_ERROR) ** 2))
    wanted_variance = variance.values[:steps] * problem.wanted
    return Moments(mean[:steps], wanted_variance, one_out, at_rest, at_rest.state, draws, effective)


def _simulations(problem: Problem) -> int:
    return int(np.clip(_SIMULATED_CELLS / problem.y.size, _FEWEST_DRAWS, _MOST_SIMULATIONS))


def usual_draws(problem: Problem, has_exact_variance: bool) -> int:
    if has_exact_variance:
        return _simulations(problem)
    return int(np.clip(_CELL_DRAWS / problem.y.size, _FEWEST_DRAWS, _MOST_DRAWS))


def _independent_draws(problem: Problem, is_exact: bool) -> int:
    """The signal's spread is not pooled, so it needs more."""
    options = problem.sampling
    usual = usual_draws(problem, is_exact)
    if problem.smoothed is not None:
        usual = max(usual, _MOST_DRAWS // 2)
    elif not problem.wanted.any():
        return options.ensemble
    return max(options.draws * options.chains if options.draws else usual, options.ensemble)


def _independent_moments(
    problem: Problem, draws: Draws, watchers: Iterable[Watcher], tick: Tick
) -> Moments:
    """More are drawn for as long as the two halves disagree."""
    is_exact = draws.has_exact_variance
    pooling = None if is_exact else _pooling(problem)
    count = _independent_draws(problem, is_exact)
    while True:
        for state in draws.extend(count - draws.count, problem.sampling.ensemble - draws.count):
            for watch in watchers:
                watch(state)
            tick()
        if is_exact:
            variance = Variance(np.asarray(exact_variance(draws.law)), 0.0)
        else:
            variance = _pooled_variance(problem, pooling, draws.mean, draws.halves, draws.law)
        moments = _moments(problem, draws.mean, variance, draws.count, draws)
        is_enough = moments.effective_draws >= ENOUGH_DRAWS
        if is_enough or problem.sampling.draws or count >= _MOST_DRAWS:
            return moments
        count = min(count + (count + 1) // 4 * 2, _MOST_DRAWS)


class Mixture:
    """Of the exact moments at each of a chain's parameters, where the solver is direct."""

    def __init__(self, imputer: Imputer) -> None:
        self._imputer = imputer
        self._means: list[np.ndarray] = []
        self._variance = np.zeros(())

    def _exact(self, state: State) -> Exact:
        mean = with_mean(state, self._imputer).drawn["y_filled"]
        return Exact(mean, exact_variance(state.law(self._imputer)))

    def add(self, state: State) -> None:
        exact = state.exact or self._exact(state)
        self._means.append(np.asarray(exact.mean))
        self._variance = self._variance + np.asarray(exact.variance)

    def moments(self, problem: Problem, at_rest: Draws) -> tuple[Lattice, Variance]:
        variance = self._variance / len(self._means) + np.var(self._means, 0)
        return np.mean(self._means, 0), Variance(variance, 0.0)


class Halves:
    """The moments of the first and the second half of a chain's draws."""

    def __init__(self, imputer: Imputer, origin: Field, total: int) -> None:
        self._imputer = imputer
        self._total = total
        self._halves = [Sums(origin) for _ in range(2)]
        self._noise = np.zeros(())

    def add(self, state: State) -> None:
        is_late = 2 * self._halves[0].count >= self._total
        self._halves[is_late].add(state.drawn["y_filled"])
        if state.info:
            self._noise = self._noise + np.asarray(state.info.white) / self._total

    def moments(self, problem: Problem, at_rest: Draws) -> tuple[Lattice, Variance]:
        halves = self._halves
        mean = np.average([half.mean() for half in halves], 0, [half.count for half in halves])
        if self._noise.ndim:
            # The noise has mean zero, so the response to its average is a control variate: at
            # fixed parameters it is exactly the Monte Carlo error of the mean.
            noises = [self._noise.astype(np.float32)]
            [(moved, _)] = self._imputer.solve(at_rest.law, at_rest.state.drawn, noises)
            mean -= np.asarray(moved["y_filled"]) - at_rest.mean
        return mean, _pooled_variance(problem, _pooling(problem), mean, halves, at_rest.law)


def _chain_moments(
    problem: Problem,
    route: Route,
    imputer: Imputer,
    rng: np.random.Generator,
    watchers: Iterable[Watcher],
    tick: Tick,
) -> Moments:
    assert route.step
    chains = problem.sampling.chains
    watched = np.random.default_rng(0).permutation(np.flatnonzero(problem.wanted))[:_WATCHED_CELLS]
    total = chains * route.draws
    links = MeanLinks()
    traces = []
    is_exact = imputer.is_gaussian and imputer.has_cheap_variance
    sums = Mixture(imputer) if is_exact else Halves(imputer, route.start.drawn["y_filled"], total)
    for _ in range(chains):
        states = run_chain(
            route.step, route.start, imputer, rng, route.warmup, tick, problem.sampling.ensemble > 0
        )
        for state in itertools.islice(states, route.draws):
            sums.add(state)
            traces.append(np.asarray(state.drawn["y_filled"]).ravel()[watched])
            links.add(state.links)
            for watch in watchers:
                watch(state)

    rest = dataclasses.replace(state, links=links.result(), exact=None)
    at_rest = (_DrawsOfBlock if state.exact else Draws)(rest, imputer, rng)
    if state.info or state.exact:
        list(at_rest.extend(_simulations(problem)))

    # How far a draw lies beyond a bound mixes slowly, and changes nothing that is reported.
    bounds = problem.error_model.bounds or (-np.inf, np.inf)
    lower, upper = (np.broadcast_to(b, problem.y.shape).ravel()[watched] for b in bounds)
    effective, r_hat = _mixing(
        np.clip(traces, lower, upper).reshape(chains, route.draws, len(watched))
    )
    moments = _moments(problem, *sums.moments(problem, at_rest), total, at_rest)
    return dataclasses.replace(moments, last=state, effective_draws=effective, r_hat=r_hat)


def find_moments(
    problem: Problem,
    route: Route,
    imputer: Imputer,
    rng: np.random.Generator,
    watchers: Iterable[Watcher],
    tick: Tick,
    *,
    rough: float = 0.0,
) -> Moments:
    if route.step:
        return _chain_moments(problem, route, imputer, rng, watchers, tick)
    draws = Draws(route.start, imputer, rng, rough)
    return _independent_moments(problem, draws, watchers, tick)
