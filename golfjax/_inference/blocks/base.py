"""What the blocks share: their state, and running the model at chosen values."""

import copy
import threading
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray
from numpyro.handlers import seed, substitute, trace
from numpyro.infer.mcmc import MCMCKernel

from ..observation import Trace, Values

Run = Callable[[Values], Trace]

# NumPyro keeps one stack of handlers for all threads.
_ONE_AT_A_TIME = threading.RLock()


class BlockState(NamedTuple):
    """`info` describes the last update, and `memory` is whatever the block carries forward."""

    z: Values
    info: Any
    memory: Any
    warmup_left: Int[Array, ""]
    rng_key: PRNGKeyArray


def runner(model: Callable, args: tuple = (), kwargs: dict | None = None) -> Run:
    def run(values: Values) -> Trace:
        fixed = substitute(seed(model, jax.random.key(0)), data=values)
        with _ONE_AT_A_TIME:
            return trace(fixed).get_trace(*args, **(kwargs or {}))

    return run


class Block(MCMCKernel):
    """A block caches nothing about its siblings, so it never needs refreshing."""

    sample_field = "z"

    def __init__(self, model: Callable, *, site: str | None = None) -> None:
        self.model = model
        self._site = site

    def _start(self, run: Run, values: Values) -> Any:
        """Check the model, and return the first `memory`."""
        raise NotImplementedError

    def _update(self, run: Run, state: BlockState, key: PRNGKeyArray) -> tuple[Values, Any, Any]:
        """The next values, `info` and `memory`."""
        raise NotImplementedError

    def _blank_info(self, run: Run, values: Values) -> Any:
        return ()

    def init(
        self,
        rng_key: PRNGKeyArray,
        num_warmup: int,
        init_params: Values | None,
        model_args: tuple,
        model_kwargs: dict | None,
    ) -> BlockState:
        if not init_params:
            raise ValueError(
                f"{type(self).__name__} updates only some sites. Use it as a block: "
                "numpyro.infer.Gibbs([(block, [site names]), ...])."
            )
        values = {name: jnp.asarray(value) for name, value in init_params.items()}
        run = runner(self.model, model_args, model_kwargs)
        memory = self._start(run, values)
        info = self._blank_info(run, values)
        return BlockState(values, info, memory, jnp.int32(num_warmup), rng_key)

    def sample(self, state: BlockState, model_args: tuple, model_kwargs: dict | None) -> BlockState:
        rng_key, key = jax.random.split(state.rng_key)
        values, info, memory = self._update(
            runner(self.model, model_args, model_kwargs), state, key
        )
        values = {name: values[name].astype(old.dtype) for name, old in state.z.items()}
        return BlockState(values, info, memory, jnp.maximum(state.warmup_left - 1, 0), rng_key)

    def refresh(self, state: Any, model_args: Any, model_kwargs: Any) -> Any:
        return state

    def wrap_model(self, wrapper: Callable) -> Self:
        block = copy.copy(self)
        block.model = wrapper(self.model)
        return block
