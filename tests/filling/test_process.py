"""The one setting of XLA's that a fill from Python changes."""

import os
import subprocess
import sys

import pytest

PROGRAM = """
import contextlib, os, sys, golfjax, jax
if sys.argv[1] == "True":
    with contextlib.suppress(FileNotFoundError):
        golfjax.fill("absent.nc")
loop = jax.jit(lambda x: jax.lax.scan(lambda a, b: (jax.numpy.sin(a) + b, a), x[0], x))
text = loop.lower(jax.numpy.ones((50, 500))).compile().as_text()
print("xla_cpu_small_call" in text, "XLA_FLAGS" in os.environ)
"""


@pytest.mark.parametrize("fills", [True, False])
def test_a_fill_but_no_import_compiles_loops_whole_and_leaves_the_environment(fills):
    clean = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    command = [sys.executable, "-c", PROGRAM, str(fills)]
    printed = subprocess.check_output(command, env=clean | {"JAX_PLATFORMS": "cpu"}, text=True)
    assert printed.split() == [str(fills), "False"]
