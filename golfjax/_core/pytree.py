"""Frozen dataclasses that are pytrees."""

import dataclasses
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
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def cast(tree: T, dtype: DTypeLike) -> T:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), tree)


def is_concrete(tree: Any) -> bool:
    """Whether the values can be read now, which they cannot under `jit` or `vmap`."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
