"""Frozen dataclasses that are pytrees."""

import dataclasses
from collections.abc import Iterable
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

T = TypeVar("T")

_LARGEST_FOLDED = 1000


def static(**options: Any) -> Any:
    """Mark a field as part of the tree's structure, not a leaf."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    # Not `register_dataclass`: it counts classes with the same fields as equal structures, so
    # `jit` now and then runs one kernel family's program for another.
    has_repr = cls.__repr__ is not object.__repr__
    has_init = "__init__" in vars(cls)
    made: Any = dataclasses.dataclass(frozen=True, eq=False, repr=not has_repr, init=not has_init)(
        cls
    )
    fields = dataclasses.fields(made)
    fixed = [field.name for field in fields if field.metadata.get("static")]
    leaves = [field.name for field in fields if field.name not in fixed]
    keys = [jax.tree_util.GetAttrKey(name) for name in leaves]

    def flatten(node: T) -> tuple[list, tuple]:
        children = [getattr(node, name) for name in leaves]
        return children, tuple([getattr(node, name) for name in fixed])

    def flatten_with_keys(node: T) -> tuple[list[tuple[Any, Any]], tuple]:
        children, settings = flatten(node)
        return list(zip(keys, children, strict=True)), settings

    def unflatten(settings: tuple, children: Iterable) -> T:
        node = object.__new__(made)  # a class may check or convert the arguments of its own
        vars(node).update(zip(fixed + leaves, (*settings, *children), strict=True))
        return node

    jax.tree_util.register_pytree_with_keys(made, flatten_with_keys, unflatten, flatten)
    return made


def cast(tree: T, dtype: DTypeLike) -> T:
    """Every leaf but indices, which are unsigned."""
    return jax.tree.map(
        lambda leaf: leaf if getattr(leaf, "dtype", None) == "uint32" else jnp.asarray(leaf, dtype),
        tree,
    )


def brief(value: Any) -> str:
    """A number, or the shape of an array."""
    if jnp.size(value) > 1:
        return f"<{' x '.join(map(str, jnp.shape(value)))} values>"
    return f"{float(np.ravel(value)[0]):.4g}" if is_concrete(value) else "<traced>"


def is_concrete(tree: Any) -> bool:
    """Whether the values can be read now, which they cannot under `jit` or `vmap`."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def unfolded(tree: T) -> T:
    """Hidden from XLA, which would work out all that follows from a constant as it compiles."""

    def hidden(leaf: Any) -> Any:
        is_large = is_concrete(leaf) and jnp.size(leaf) > _LARGEST_FOLDED
        return jax.lax.optimization_barrier(jnp.asarray(leaf)) if is_large else leaf

    return jax.tree.map(hidden, tree)
