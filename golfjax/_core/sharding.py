"""Splitting one field over the devices of the active mesh."""

import jax
from jax.sharding import PartitionSpec
from jaxtyping import Array

SITES = "sites"


def split_sites(values: Array, axis: int = 1) -> Array:
    """Split `axis`, of sites or factors, over the mesh axis named "sites" if there is one."""
    devices = jax.sharding.get_abstract_mesh().shape.get(SITES)
    if devices is None or values.shape[axis] % devices:
        return values
    return jax.lax.with_sharding_constraint(values, PartitionSpec(*[None] * axis, SITES))
