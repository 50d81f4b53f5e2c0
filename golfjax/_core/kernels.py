"""Kernels, as covariance functions and as linear state-space models."""

import dataclasses
import math
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from . import small
from .points import as_points
from .pytree import brief, pytree, static
from .small import Matrix, Vector

# exp(-80) is nothing in any precision, and stopping there keeps 0 * inf out of the gradients.
_FAR = 80.0

Places = Float[Array, "dimensions ..."]


@pytree
class Dynamics:
    """state[t + 1] = transition[t] @ state[t] + N(0, noise[t]), from state[0] ~ N(0, initial).

    The `outputs` of the state sum to the factor.
    """

    transition: Matrix
    noise: Matrix
    initial: Matrix
    outputs: tuple[int, ...] = static()

    def read(self, vector: Vector) -> Array:
        return small.total(vector[i] for i in self.outputs)

    def read_columns(self, matrix: Matrix) -> Vector:
        return tuple(self.read(row) for row in matrix)


class Kernel:
    """A covariance function. Parameters are scalars or hold one value per factor.

    Example:
        >>> kernel = golfjax.Constant(0.5) + 2 * golfjax.Matern12(2.0)
        >>> print(kernel([0.0], [0.0, 2.0]).round(2))
        [[2.5  1.24]]
    """

    @property
    def has_state_space(self) -> bool:
        return True

    @property
    def is_stationary(self) -> bool:
        return all(part.is_stationary for part in self.parts)

    @property
    def parts(self) -> tuple["Kernel", ...]:
        return ()

    @property
    def order(self) -> int:
        """The size of the state."""
        return len(jax.eval_shape(Kernel._one_step, self).noise)

    def _one_step(self) -> Dynamics:
        return self.dynamics(jnp.ones(()))

    def covariance(self, a: Places, b: Places) -> Float[Array, "..."]:
        """Of pairs of points, broadcast against the parameters. They count from the first input."""
        raise NotImplementedError

    def dynamics(self, spacing: Float[Array, "..."]) -> Dynamics:
        raise NotImplementedError

    def __call__(self, a: ArrayLike, b: ArrayLike) -> Float[Array, "a b *factors"]:
        """The covariance matrix of two sets of points, of shape (n,) or (n, dimensions).

        A kernel that is not stationary starts at the least of them all.
        """
        points = as_points(a)
        rows = points.values.astype(float)
        columns = points.place(b, float)
        start = jnp.minimum(rows.min(0), columns.min(0))
        return kernel_matrix(self, rows, columns, start, max(map(jnp.ndim, jax.tree.leaves(self))))

    def __add__(self, other: "Kernel") -> "Kernel":
        return Sum((self, other)) if isinstance(other, Kernel) else NotImplemented

    def __mul__(self, other: "Kernel | ArrayLike") -> "Kernel":
        if isinstance(other, Kernel):
            return Times(self, other)
        return dataclasses.replace(self, variance=self.variance * other)  # type: ignore[type-var,attr-defined]

    def __rmul__(self, other: ArrayLike) -> "Kernel":
        return self * other

    __array_ufunc__ = None  # or NumPy would make an array of kernels

    def __repr__(self) -> str:
        def text(value: object) -> str:
            return repr(value) if isinstance(value, tuple) else brief(value)

        fields = (f"{name}={text(value)}" for name, value in vars(self).items())
        return f"{type(self).__name__}({', '.join(fields)})"


def distance(a: Places, b: Places) -> Float[Array, "..."]:
    if len(a) == 1:
        return jnp.abs(a[0] - b[0])
    squares = jnp.sum((a - b) ** 2, 0)
    # The root has no derivative at zero.
    return jnp.where(squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares)))


def _incomplete_gammas(orders: int, x: Float[Array, "..."]) -> list[Array]:
    """The regularised lower incomplete gamma function P(k, x) for k = 1, ..., orders."""
    if orders == 1:
        return [-jnp.expm1(-x)]
    poisson = [jnp.exp(-x)]
    for k in range(1, orders + 1):
        poisson.append(poisson[-1] * x / k)
    # 1 - sum(poisson) cancels for small x, where the series of the tail is quick.
    series = jnp.ones_like(x)
    bounded = jnp.minimum(x, 1)
    for k in range(orders + 14, orders, -1):
        series = 1 + series * bounded / k
    gammas = [jnp.where(x < 1, poisson[-1] * series, 1 - sum(poisson[:-1]))]
    for k in range(orders - 1, 0, -1):
        gammas.insert(0, gammas[0] + poisson[k])
    return gammas


@pytree
class _Matern(Kernel):
    range: ArrayLike
    variance: ArrayLike = 1.0

    _polynomial: ClassVar[tuple[float, ...]]

    def _scaled(self, distance: Array) -> Array:
        rate = math.sqrt(2 * len(self._polynomial) - 1) / jnp.asarray(self.range)
        return jnp.minimum(distance * rate, _FAR)

    def covariance(self, a: Places, b: Places) -> Float[Array, "..."]:
        z = self._scaled(distance(a, b))
        return jnp.exp(-z) * sum(c * z**k for k, c in enumerate(self._polynomial)) * self.variance

    def dynamics(self, spacing: Float[Array, "..."]) -> Dynamics:
        # The state is white noise after each of a chain of equal first-order filters. In this
        # basis the transition is triangular, the stationary covariance is free of the range,
        # and each entry of the noise is one incomplete gamma function, so nothing cancels.
        size = len(self._polynomial)
        z = self._scaled(spacing)
        decay = [jnp.exp(-z) * z**k / math.factorial(k) for k in range(size)]
        gammas = _incomplete_gammas(2 * size - 1, 2 * z)

        def stationary(i: int, j: int) -> ArrayLike:
            a = size - 1 - i
            b = size - 1 - j
            top = size - 1
            return self.variance * (math.comb(a + b, a) * 2 ** (i + j) / math.comb(2 * top, top))

        return Dynamics(
            transition=small.build(size, lambda i, j: decay[j - i] if i <= j else None),
            noise=small.symmetric(size, lambda i, j: gammas[-1 - i - j] * stationary(i, j)),
            initial=small.symmetric(size, stationary),
            outputs=(0,),
        )


@pytree
class Matern12(_Matern):
    """The exponential kernel, variance * exp(-d / range).

    Example:
        >>> print(golfjax.Matern12(2.0)([0.0], [2.0]).round(3))
        [[0.368]]
    """

    _polynomial = (1.0,)


@pytree
class Matern32(_Matern):
    """variance * (1 + z) * exp(-z), with z = sqrt(3) d / range.

    Example:
        >>> print(golfjax.Matern32(2.0)([0.0], [2.0]).round(3))
        [[0.483]]
    """

    _polynomial = (1.0, 1.0)


@pytree
class Matern52(_Matern):
    """variance * (1 + z + z**2 / 3) * exp(-z), with z = sqrt(5) d / range.

    Example:
        >>> print(golfjax.Matern52(2.0)([0.0], [2.0]).round(3))
        [[0.524]]
    """

    _polynomial = (1.0, 1.0, 1 / 3)


@pytree
class Gaussian(Kernel):
    """variance * exp(-d**2 / (2 range**2)). As a factor kernel it needs dense algebra.

    Example:
        >>> print(golfjax.Gaussian(2.0)([0.0], [2.0]).round(3))
        [[0.607]]
    """

    range: ArrayLike
    variance: ArrayLike = 1.0

    @property
    def has_state_space(self) -> bool:
        return False

    def covariance(self, a: Places, b: Places) -> Float[Array, "..."]:
        z = jnp.minimum(distance(a, b) / self.range, _FAR)
        return jnp.exp(-(z**2) / 2) * self.variance


@pytree
class Constant(Kernel):
    """A random level that never changes.

    Example:
        >>> print(golfjax.Constant(0.5)([0.0], [9.0]).round(3))
        [[0.5]]
    """

    variance: ArrayLike = 1.0

    def covariance(self, a: Places, b: Places) -> Float[Array, "..."]:
        return jnp.ones_like(a[0] - b[0]) * self.variance

    def dynamics(self, spacing: Float[Array, "..."]) -> Dynamics:
        return Dynamics(((1.0,),), ((None,),), ((self.variance,),), outputs=(0,))


@pytree
class Cycle(Kernel):
    """variance * exp(-d / range) * cos(2 pi d / period): a cycle that slowly changes shape.

    Example:
        >>> print(golfjax.Cycle(24.0, 100.0)([0.0], [12.0]).round(3))
        [[-0.887]]
    """

    period: ArrayLike
    range: ArrayLike
    variance: ArrayLike = 1.0

    def covariance(self, a: Places, b: Places) -> Float[Array, "..."]:
        wave = jnp.cos(2 * math.pi * (a[0] - b[0]) / self.period)
        return wave * Matern12(self.range, self.variance).covariance(a, b)

    def dynamics(self, spacing: Float[Array, "..."]) -> Dynamics:
        envelope = Matern12(self.range, self.variance).dynamics(spacing)
        angle = 2 * math.pi * spacing / self.period
        decay = envelope.transition[0][0]
        cos = decay * jnp.cos(angle)
        sin = decay * jnp.sin(angle)
        return Dynamics(
            transition=((cos, sin), (-sin, cos)),
            noise=small.block_diagonal([envelope.noise] * 2),
            initial=small.block_diagonal([envelope.initial] * 2),
            outputs=(0,),
        )


@pytree
class Sum(Kernel):
    terms: tuple[Kernel, ...]

    @property
    def parts(self) -> tuple[Kernel, ...]:
        return self.terms

    def __mul__(self, other: Kernel | ArrayLike) -> Kernel:
        return Sum(tuple(term * other for term in self.terms))

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))

    @property
    def has_state_space(self) -> bool:
        return all(term.has_state_space for term in self.terms)

    def covariance(self, a: Places, b: Places) -> Float[Array, "..."]:
        return small.total(term.covariance(a, b) for term in self.terms)

    def dynamics(self, spacing: Float[Array, "..."]) -> Dynamics:
        spaces = [term.dynamics(spacing) for term in self.terms]
        outputs: list[int] = []
        start = 0
        for space in spaces:
            outputs += [start + i for i in space.outputs]
            start += len(space.transition)
        return Dynamics(
            small.block_diagonal([space.transition for space in spaces]),
            small.block_diagonal([space.noise for space in spaces]),
            small.block_diagonal([space.initial for space in spaces]),
            tuple(outputs),
        )


@pytree
class Times(Kernel):
    """The product of two kernels on the same inputs. Its state is the tensor product of theirs."""

    first: Kernel
    second: Kernel

    @property
    def parts(self) -> tuple[Kernel, ...]:
        return self.first, self.second

    def __mul__(self, other: Kernel | ArrayLike) -> Kernel:
        return Times(self.first, self.second * other)

    def __repr__(self) -> str:
        return " * ".join(
            f"({part})" if isinstance(part, Sum) else repr(part)
            for part in (self.first, self.second)
        )

    @property
    def has_state_space(self) -> bool:
        return self.is_stationary and all(part.has_state_space for part in self.parts)

    def covariance(self, a: Places, b: Places) -> Float[Array, "..."]:
        return self.first.covariance(a, b) * self.second.covariance(a, b)

    def dynamics(self, spacing: Float[Array, "..."]) -> Dynamics:
        a = self.first.dynamics(spacing)
        b = self.second.dynamics(spacing)
        # Both terms of the noise are positive, so nothing cancels at short spacings.
        zero = small.build(len(a.noise), lambda i, j: None)
        kept = small.sandwich(a.transition, a.initial, zero)
        new = small.kron(a.noise, b.initial)
        old = small.kron(kept, b.noise)
        return Dynamics(
            small.kron(a.transition, b.transition),
            small.symmetric(len(new), lambda i, j: small.total((new[i][j], old[i][j]))),
            small.kron(a.initial, b.initial),
            tuple(i * len(b.noise) + j for i in a.outputs for j in b.outputs),
        )


@pytree
class Product(Kernel):
    """One kernel for each column of the inputs, multiplied together and by `variance`.

    Example:
        >>> kernel = golfjax.Product((golfjax.Matern12(1.0), golfjax.Matern12(2.0)))
        >>> print(kernel([[0.0, 0.0]], [[1.0, 2.0]]).round(3))
        [[0.135]]
    """

    kernels: tuple[Kernel, ...]
    variance: ArrayLike = 1.0

    @property
    def parts(self) -> tuple[Kernel, ...]:
        return tuple(self.kernels)

    @property
    def has_state_space(self) -> bool:
        return False

    def covariance(self, a: Places, b: Places) -> Float[Array, "..."]:
        if len(a) != len(self.kernels):
            raise ValueError(
                f"The product has {len(self.kernels)} kernels but the inputs have "
                f"{len(a)} columns. Give one kernel for each column."
            )
        parts = (kernel.covariance(a[i, None], b[i, None]) for i, kernel in enumerate(self.kernels))
        return math.prod(parts, start=jnp.asarray(self.variance))


def _places(points: Array, start: Array, factor_axes: int) -> Places:
    places = jnp.moveaxis(points - start, -1, 0)
    return places.reshape(places.shape + (1,) * factor_axes)


def kernel_matrix(
    kernel: Kernel,
    rows: Float[Array, "n dimensions"],
    columns: Float[Array, "m dimensions"],
    start: Float[Array, " dimensions"],
    factor_axes: int = 0,
) -> Float[Array, "n m *factors"]:
    start = jnp.zeros_like(start) if kernel.is_stationary else start
    return kernel.covariance(
        _places(rows[:, None], start, factor_axes), _places(columns[None], start, factor_axes)
    )


def kernel_diagonal(
    kernel: Kernel,
    points: Float[Array, "n dimensions"],
    start: Float[Array, " dimensions"],
    factor_axes: int = 0,
) -> Float[Array, "#n *factors"]:
    places = _places(points[:1] if kernel.is_stationary else points, start, factor_axes)
    return kernel.covariance(places, places)
