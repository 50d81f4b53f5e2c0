"""A kernel from any linear stochastic differential equation."""

import copy

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from . import small
from .checks import spoiled_if
from .kernels import Dynamics, Kernel, Places, distance
from .pytree import is_concrete, pytree, static
from .small import Matrix, Vector

Squares = Float[Array, "... order order"]

# A step is halved until the drift over it is this small, for a series of so many terms.
_SHORT = 0.25
_TERMS = 13
_MOST_DOUBLINGS = 60


def _times(a: Squares, b: Squares) -> Squares:
    return jnp.matmul(a, b, precision="highest")


def _sandwich(outer: Squares, inner: Squares) -> Squares:
    return _times(_times(outer, inner), outer.mT)


@jax.jit
def _discretised(drift: Squares, diffusion: Squares, time: Array) -> tuple[Squares, Squares]:
    """The transition and the noise over a time, by doubling a short step. Nothing cancels."""
    time = time[..., None, None]
    size = lax.stop_gradient(time * jnp.sum(jnp.abs(drift), (-2, -1), keepdims=True))
    doublings = jnp.maximum(jnp.ceil(jnp.log2(size / _SHORT)), 0)
    short = time / 2**doublings
    identity = jnp.eye(drift.shape[-1], dtype=drift.dtype)

    def add_term(sums: tuple[Squares, Squares], k: Array) -> tuple[tuple[Squares, Squares], None]:
        transition, noise = sums
        moved = _times(drift, noise) * short / (k + 1)
        return (
            identity + _times(drift, transition) * short / k,
            diffusion + moved + moved.mT,
        ), None

    def double(moves: tuple[Squares, Squares], count: Array) -> tuple[Squares, Squares]:
        transition, noise = moves
        is_due = count < doublings
        return (
            jnp.where(is_due, _times(transition, transition), transition),
            jnp.where(is_due, noise + _sandwich(transition, noise), noise),
        )

    @jax.checkpoint
    def double_if_due(moves: tuple[Squares, Squares], count: Array) -> tuple[tuple, None]:
        return lax.cond(count < doublings.max(), double, lambda same, _: same, moves, count), None

    zeros = jnp.zeros_like(short * drift * diffusion)
    terms = jnp.arange(_TERMS, 0, -1, zeros.dtype)
    transition, rate = lax.scan(add_term, (zeros + identity, zeros + diffusion), terms)[0]
    return lax.scan(double_if_due, (transition, rate * short), jnp.arange(_MOST_DOUBLINGS))[0]


def _stationary(drift: Squares, diffusion: Squares) -> Squares:
    """The P for which drift P + P drift' + diffusion = 0."""
    drift, diffusion = jnp.broadcast_arrays(drift, diffusion)
    *batch, order, _ = drift.shape
    identity = jnp.eye(order, dtype=drift.dtype)
    operator = drift[..., :, None, :, None] * identity[:, None, :]
    operator += operator.swapaxes(-4, -3).swapaxes(-2, -1)
    operator = operator.reshape(*batch, order**2, order**2)
    found = jnp.linalg.solve(operator, -diffusion.reshape(*batch, -1, 1)).reshape(drift.shape)
    return (found + found.mT) / 2


def _is_no_covariance(matrices: Squares) -> Array:
    matrices = lax.stop_gradient(matrices)
    slack = 1e-5 * jnp.abs(matrices).max((-2, -1), keepdims=True)
    is_symmetric = (jnp.abs(matrices - matrices.mT) <= slack).all()
    return ~(is_symmetric & (jnp.linalg.eigvalsh(matrices) >= -slack[..., 0]).all())


def _entries(matrices: Squares) -> Matrix:
    return small.build(matrices.shape[-1], lambda i, j: matrices[..., i, j])


def _stacked(matrix: Matrix) -> Squares:
    return small.stack(matrix, matrix[0][0])


@pytree
class StateSpace(Kernel):
    """The kernel of f = readout · x, where dx = drift x dt + dW and cov(dW) = diffusion dt.

    Leading axes on any argument give each factor its own.

    Args:
        drift, diffusion: of shape (..., order, order).
        readout: of shape (..., order).
        initial: the state's covariance at the first input, from which the inputs must increase.
            The default is the stationary one, which needs a stable drift.

    Example:
        >>> walk = golfjax.StateSpace([[0.0]], [[0.5]], [1.0], initial=[[1.0]])
        >>> print(walk([0.0, 2.0], [0.0, 2.0]).round(2))
        [[1. 1.]
         [1. 2.]]
    """

    # Entry by entry, so that every leaf has the factors' axes alone, as in any other kernel.
    _drift: Matrix
    _diffusion: Matrix
    _initial: Matrix
    _readout: Vector
    _outputs: tuple[int, ...] | None = static()  # if the readout is known to be a plain sum
    _is_stationary: bool = static()

    def __init__(
        self,
        drift: ArrayLike,
        diffusion: ArrayLike,
        readout: ArrayLike,
        initial: ArrayLike | None = None,
    ) -> None:
        given = {"drift": drift, "diffusion": diffusion, "initial": initial}
        with jax.ensure_compile_time_eval():
            weights = jnp.asarray(readout) * 1.0
            order = weights.shape[-1] if weights.ndim else 1
            squares = {k: jnp.asarray(v) * 1.0 for k, v in given.items() if v is not None}
            for name, square in squares.items():
                if square.shape[-2:] != (order, order) or not weights.ndim:
                    raise ValueError(
                        f"The {name} has shape {square.shape}, and the readout {weights.shape}. "
                        "Give (..., order, order) and (..., order)."
                    )
            for name in sorted(squares.keys() - {"drift"}):
                message = f"The {name} must be symmetric and positive semi-definite."
                squares[name] = spoiled_if(_is_no_covariance(squares[name]), message, squares[name])
            if initial is None:
                found = _stationary(squares["drift"], squares["diffusion"])
                message = "The drift is not stable, so there is no stationary law. Give `initial`."
                squares["initial"] = spoiled_if(_is_no_covariance(found), message, found)
        is_sum = is_concrete(weights) and weights.ndim == 1 and np.isin(weights, [0, 1]).all()
        vars(self).update(
            _drift=_entries(squares["drift"]),
            _diffusion=_entries(squares["diffusion"]),
            _initial=_entries(squares["initial"]),
            _readout=tuple(jnp.moveaxis(weights, -1, 0)),
            _outputs=tuple(np.flatnonzero(weights).tolist()) or None if is_sum else None,
            _is_stationary=initial is None,
        )

    @property
    def is_stationary(self) -> bool:
        return self._is_stationary

    def __repr__(self) -> str:
        return f"<StateSpace of order {len(self._readout)}>"

    def __mul__(self, other: Kernel | ArrayLike) -> Kernel:
        if isinstance(other, Kernel):
            return super().__mul__(other)
        scaled = copy.copy(self)
        for name in ("_diffusion", "_initial"):
            vars(scaled)[name] = jax.tree.map(lambda entry: entry * other, getattr(self, name))
        return scaled

    def _over(self, time: Array) -> tuple[Squares, Squares]:
        return _discretised(_stacked(self._drift), _stacked(self._diffusion), time)

    def covariance(self, a: Places, b: Places) -> Float[Array, "..."]:
        if len(a) > 1:
            raise ValueError(
                "A StateSpace takes inputs of one dimension. Put several in a Product."
            )
        earlier = _stacked(self._initial)
        if not self._is_stationary:
            transition, noise = self._over(jnp.minimum(a[0], b[0]))
            earlier = _sandwich(transition, earlier) + noise
        cross = _times(self._over(distance(a, b))[0], earlier)
        return small.dot(self._readout, small.apply(_entries(cross), self._readout))

    def dynamics(self, spacing: Float[Array, "..."]) -> Dynamics:
        transition, noise = map(_entries, self._over(spacing))
        if self._outputs is not None:
            return Dynamics(transition, noise, self._initial, self._outputs)
        # The factor itself joins the state, as its last entry.
        order = len(self._readout)
        identity = small.build(order, lambda i, j: 1.0 if i == j else None)
        extend = (*identity, self._readout)
        zeros = small.build(order + 1, lambda i, j: None)
        rows = [small.apply(small.transpose(transition), row) for row in extend]
        return Dynamics(
            transition=tuple((*row, 0.0) for row in rows),
            noise=small.sandwich(extend, noise, zeros),
            initial=small.sandwich(extend, self._initial, zeros),
            outputs=(order,),
        )
