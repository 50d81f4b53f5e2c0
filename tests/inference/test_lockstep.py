from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from golfjax._inference import lockstep
from golfjax._inference.compilation import program
from golfjax._inference.lockstep import WIDTH, in_lockstep


@partial(program, statics=1)
def powers(exponent, values):
    return {"sum": jnp.sum(values**exponent), "halves": values / 2}


def job(number):
    """Jobs differ in their shapes, their static arguments and their number of calls."""
    values = np.arange(1.0 + number % 2) + number
    total = 0.0
    for exponent in range(number % 4):
        found = powers(exponent, values)
        total += found["sum"]
        values = found["halves"]
    return total


def expected(number):
    values = np.arange(1.0 + number % 2) + number
    return sum(np.sum((values / 2**k) ** k) for k in range(number % 4))


@pytest.mark.parametrize("as_accelerator", ["0", "1"])
def test_each_job_gets_its_own_results_from_few_calls(as_accelerator, monkeypatch):
    monkeypatch.setenv("GOLFJAX_AS_ACCELERATOR", as_accelerator)
    jax.clear_caches()
    counts = []
    batched = lockstep.batched

    def counted(called, statics, count, stacked):
        counts.append(count)
        return batched(called, statics, count, stacked)

    monkeypatch.setattr(lockstep, "batched", counted)
    numbers = range(10 * WIDTH)
    np.testing.assert_allclose(in_lockstep(job, numbers), list(map(expected, numbers)))
    assert sum(counts) == sum(number % 4 for number in numbers)
    assert len(counts) <= sum(counts) / 8


def test_an_error_ends_every_job_and_leaves_the_precision():
    started, ended = set(), set()

    def failing(number):
        started.add(number)
        try:
            with jax.enable_x64(True):
                powers(1, np.ones(2))
                if number == 3:
                    raise ValueError("the fourth")
                powers(2, np.ones(2))
        finally:
            ended.add(number)

    with jax.enable_x64(False):
        with pytest.raises(ValueError, match="the fourth"):
            in_lockstep(failing, range(2 * WIDTH))
        assert jnp.ones(1).dtype == "float32"
    assert ended == started
