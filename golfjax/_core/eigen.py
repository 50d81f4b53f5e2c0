"""Eigendecompositions of kernel matrices, with derivatives that stay finite."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Square = Float[Array, "n n"]
Eigenpairs = tuple[Float[Array, " n"], Square]


# Equal eigenvalues are moved apart by up to this many steps.
_LARGEST_TIE = 6

_times = partial(jnp.matmul, precision="highest")


def _untied(values: Float[Array, " n"]) -> Float[Array, " n"]:
    """Among equal eigenvalues no rotation can stand for a change in the matrix. Once they are
    half their digits apart one can, and its derivative keeps the other half."""
    step = math.sqrt(jnp.finfo(values.dtype).eps) / 2
    is_tied = jnp.diff(values, prepend=-jnp.inf) < step * jnp.abs(values)
    return values * (
        1 + is_tied * step * (1 + np.arange(len(values)) % _LARGEST_TIE).astype(values.dtype)
    )


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _eigh(may_tie: bool, matrix: Square) -> Eigenpairs:
    values, vectors = jnp.linalg.eigh(matrix)
    return _untied(values) if may_tie else values, vectors


@_eigh.defjvp
def _eigh_jvp(
    may_tie: bool, primals: tuple[Square], tangents: tuple[Square]
) -> tuple[Eigenpairs, Eigenpairs]:
    values, vectors = _eigh(may_tie, *primals)
    change = _times(_times(vectors.T, tangents[0]), vectors)
    gaps = values[None, :] - values[:, None]
    # Rotation among eigenvalues that rounding cannot tell apart is undefined: leave it out.
    distinct = jnp.abs(gaps) > 10 * jnp.finfo(values.dtype).eps * jnp.abs(values).max()
    rotation = jnp.where(distinct, 1 / jnp.where(distinct, gaps, 1), 0) * change
    return (values, vectors), (jnp.diagonal(change), _times(vectors, rotation))


def _mirrored_eigh(matrix: Square) -> Eigenpairs:
    """Two problems of half the size: on a regular grid each eigenvector is even or odd."""
    half, middle = divmod(len(matrix), 2)
    wide = half + middle
    near = matrix[:wide, :wide]
    far = matrix[:wide, ::-1][:, :wide]
    # The middle point of an odd grid is its own mirror image.
    weight = jnp.ones(wide, matrix.dtype).at[half:].set(math.sqrt(0.5))[:, None]
    even_values, even = _eigh(False, (near + far) * weight * weight.T)
    odd_values, odd = _eigh(False, (near - far)[:half, :half])
    even = jnp.concatenate([even / weight, even[:half][::-1]])
    odd = jnp.concatenate([odd, jnp.zeros((middle, half), matrix.dtype), -odd[::-1]])
    return jnp.concatenate([even_values, odd_values]), jnp.hstack([even, odd]) * math.sqrt(0.5)


def eigenpairs(matrix: Square, *, regular: bool = False) -> Eigenpairs:
    """Largest first, with eigenvalues floored at rounding level and signs made repeatable."""
    values, vectors = _mirrored_eigh(matrix) if regular else _eigh(True, matrix)
    order = jnp.argsort(-values)
    values = values[order]
    vectors = vectors[:, order]
    floor = jnp.finfo(values.dtype).eps * values[0]
    return jnp.maximum(values, floor), jnp.where(vectors[:1] < 0, -vectors, vectors)
