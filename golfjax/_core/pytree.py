"""Frozen dataclasses that are pytrees."""

import dataclasses
from collections.abc import Iterable
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

T = TypeVar("T")


def static(**options: Any) -> Any:
    """Mark a field as part of the tree's structure, not a leaf."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    # Not `register_dataclass`: it counts classes with the same fields as equal structures, so
    # `jit` now and then runs one kernel family's program for another.
    has_repr = cls.__repr__ is not object.__repr__
    made: Any = dataclasses.dataclass(frozen=True, eq=False, repr=not has_repr)(cls)
    fields = dataclasses.fields(made)
    fixed = [field.name for field in fields if field.metadata.get("static")]
    leaves = [field.name for field in fields if field.name not in fixed]

    def flatten(node: T) -> tuple[list[tuple[Any, Any]], tuple]:
        children = [(jax.tree_util.GetAttrKey(name), getattr(node, name)) for name in leaves]
        return children, tuple(getattr(node, name) for name in fixed)

    def unflatten(settings: tuple, children: Iterable) -> T:
        return made(**dict(zip(fixed + leaves, (*settings, *children), strict=True)))

    jax.tree_util.register_pytree_with_keys(made, flatten, unflatten)
    return made


def cast(tree: T, dtype: DTypeLike) -> T:
    """Every leaf but indices, which are unsigned."""
    return jax.tree.map(
        lambda leaf: leaf if getattr(leaf, "dtype", None) == "uint32" else jnp.asarray(leaf, dtype),
        tree,
    )


def brief(value: Any) -> str:
    """A number, or the shape of an array."""
    if jnp.ndim(value):
        return f"<{' x '.join(map(str, jnp.shape(value)))} values>"
    return f"{float(value):.4g}" if is_concrete(value) else "<traced>"


def is_concrete(tree: Any) -> bool:
    """Whether the values can be read now, which they cannot under `jit` or `vmap`."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
