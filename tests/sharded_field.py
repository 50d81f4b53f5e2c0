"""One field split over all devices. As a script, it is one of two processes that share it."""

import json
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import golfjax as gj

_rng = np.random.default_rng(0)
FIELD = np.where(_rng.uniform(size=(200, 16, 12)) < 0.3, np.nan, _rng.normal(size=(200, 16, 12)))


def mesh(name="sites"):
    return jax.make_mesh((jax.device_count(),), (name,), (AxisType.Auto,))


def summaries(y):
    """The likelihood, its gradient, the conditional mean and a joint draw."""

    def process(length):
        (rows, a), (columns, b) = (
            gj.eigen_loadings(gj.Matern12(3.0), np.arange(n)) for n in y.shape[1:]
        )
        kernel = gj.Matern12(length, jnp.outer(a, b))
        return gj.GOLF([rows, columns], kernel, np.arange(len(y)), noise_variance=0.1)

    posterior = process(2.0).condition(y, solver="iterative")
    mean, draw = posterior.mean(), posterior.sample(jax.random.key(0))
    return jnp.stack(
        [*jax.value_and_grad(lambda r: process(r).log_prob(mean))(2.0), (draw**2).sum()]
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    address, number = sys.argv[1], int(sys.argv[2])
    jax.distributed.initialize(address, 2, number, coordinator_bind_address=address)
    sharding = NamedSharding(mesh(), PartitionSpec(None, "sites"))
    field = jax.make_array_from_callback(FIELD.shape, sharding, FIELD.__getitem__)
    with jax.set_mesh(sharding.mesh):
        print(json.dumps(jax.jit(summaries)(field).addressable_data(0).tolist()), flush=True)
