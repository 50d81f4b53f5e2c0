"""Tiny matrices as nested tuples, with one array over all factors in each entry.

Every product is then elementwise along the factors, which is the layout XLA vectorises
best. `None` is a structural zero and costs nothing.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

import jax.numpy as jnp

Entry: TypeAlias = Any  # an array over (steps and) factors, a Python number, or None
Vector: TypeAlias = tuple[Entry, ...]
Matrix: TypeAlias = tuple[Vector, ...]


def total(terms: Iterable[Entry]) -> Entry:
    present = [term for term in terms if term is not None]
    return functools.reduce(operator.add, present) if present else None


def times(a: Entry, b: Entry) -> Entry:
    return None if a is None or b is None else a * b


def dot(a: Vector, b: Vector) -> Entry:
    return total(map(times, a, b))


def add_scaled(a: Vector, weight: Entry, b: Vector) -> Vector:
    return tuple(total((x, times(weight, y))) for x, y in zip(a, b, strict=True))


def apply(matrix: Matrix, vector: Vector) -> Vector:
    return tuple(dot(row, vector) for row in matrix)


def transpose(matrix: Matrix) -> Matrix:
    return tuple(zip(*matrix, strict=True))


def build(size: int, entry: Callable[[int, int], Entry]) -> Matrix:
    return tuple(tuple(entry(i, j) for j in range(size)) for i in range(size))


def upper(matrix: Matrix) -> Matrix:
    """The half of a symmetric matrix that is worth carrying through a loop."""
    return build(len(matrix), lambda i, j: matrix[i][j] if i <= j else None)


def mirror(matrix: Matrix) -> Matrix:
    return build(len(matrix), lambda i, j: matrix[min(i, j)][max(i, j)])


def symmetric(size: int, entry: Callable[[int, int], Entry]) -> Matrix:
    return mirror(build(size, lambda i, j: entry(i, j) if i <= j else None))


def sandwich(outer: Matrix, inner: Matrix, offset: Matrix) -> Matrix:
    """outer @ inner @ outer.T + offset, for symmetric `inner` and `offset`."""
    half = [apply(inner, row) for row in outer]
    return symmetric(len(outer), lambda i, j: total((dot(half[i], outer[j]), offset[i][j])))


def block_diagonal(blocks: Sequence[Matrix]) -> Matrix:
    size = sum(map(len, blocks))
    rows: list[Vector] = []
    for block in blocks:
        before = len(rows)
        after = size - len(rows) - len(block)
        rows += [(None,) * before + row + (None,) * after for row in block]
    return tuple(rows)


def kron(a: Matrix, b: Matrix) -> Matrix:
    n = len(b)
    return build(len(a) * n, lambda i, j: times(a[i // n][j // n], b[i % n][j % n]))


def cholesky(matrix: Matrix) -> Matrix:
    """The lower factor of a positive semi-definite matrix; a zero pivot gives a zero column."""
    size = len(matrix)
    lower: list[list[Entry]] = [[None] * size for _ in range(size)]
    for j in range(size):
        rest = [
            total((matrix[i][j], times(-1, dot(tuple(lower[i]), tuple(lower[j])))))
            for i in range(size)
        ]
        if rest[j] is None:
            continue
        usable = rest[j] > jnp.finfo(jnp.result_type(rest[j])).tiny
        weight = jnp.where(usable, jnp.where(usable, rest[j], 1) ** -0.5, 0)
        for i in range(j, size):
            lower[i][j] = times(rest[i], weight)
    return tuple(map(tuple, lower))


def stack(matrix: Matrix, like: Entry) -> Entry:
    """An ordinary array of shape (*like.shape, rows, columns)."""
    zero = jnp.zeros_like(like)
    rows = [jnp.stack([total((zero, entry)) for entry in row], -1) for row in matrix]
    return jnp.stack(rows, -2)
