import pytest


def slow(*cases):
    """Further cases of a test, for `make test-slow`."""
    return [
        pytest.param(*case if isinstance(case, tuple) else [case], marks=pytest.mark.slow)
        for case in cases
    ]
