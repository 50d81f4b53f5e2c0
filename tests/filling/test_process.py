"""The one setting of XLA's that a fill from Python changes."""

import os
import subprocess
import sys

PROGRAM = """
import contextlib, os, sys, jax
if sys.argv[1] != "nothing":
    import golfjax
if sys.argv[1] == "fill":
    with contextlib.suppress(FileNotFoundError):
        golfjax.fill("absent.nc")
loop = jax.jit(lambda x: jax.lax.scan(lambda a, b: (jax.numpy.sin(a) + b, a), x[0], x))
text = loop.lower(jax.numpy.ones((50, 500))).compile().as_text()
print("xla_cpu_small_call" in text, "XLA_FLAGS" in os.environ)
"""


def printed_after(work):
    clean = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    command = [sys.executable, "-c", PROGRAM, work]
    return subprocess.check_output(command, env=clean | {"JAX_PLATFORMS": "cpu"}, text=True).split()


def test_a_fill_compiles_loops_whole_and_leaves_the_environment():
    assert printed_after("fill") == ["True", "False"]


def test_an_import_changes_nothing():
    assert printed_after("import") == printed_after("nothing")
