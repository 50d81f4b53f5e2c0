"""The warning for results that should not be trusted yet."""


class ConvergenceWarning(UserWarning):
    """A chain, an optimiser or a linear solve stopped before it converged.

    Example:
        >>> import warnings
        >>> warnings.simplefilter("error", golfjax.ConvergenceWarning)
    """
