"""The checks that a fill makes of its own spread, in order."""

import jax
import numpy as np
from jaxtyping import Bool, PRNGKeyArray
from scipy.ndimage import binary_opening

from ..imputer import Imputers
from ..threads import Threads
from .calibration import (
    Geometry,
    Lattice,
    hold_out,
    hole_pools,
    leave_one_out,
    neighbourhoods,
    spread_factors,
)
from .chains import Draw
from .problem import Problem

_FEWEST_HIDDEN = 500


def _are_scattered(holes: Bool[np.ndarray, "steps *sites"], geometry: Geometry) -> bool:
    """Such gaps have no inside, and lending them would only thin out the data."""
    patch = [3 if axis in geometry.image_axes else 1 for axis in range(holes.ndim)]
    holes = holes & ~holes.all(0)
    wide = binary_opening(holes, np.ones(np.minimum(patch, holes.shape)))
    return bool(wide.sum() < holes.sum() / 2)


def find_widening(
    problem: Problem,
    imputers: Imputers,
    draw: Draw,
    key: PRNGKeyArray,
    threads: Threads,
) -> Lattice:
    """A multiplier for each cell's standard deviation."""
    y, flaws, geometry = problem.y, problem.flaws, problem.geometry
    steps, (lower, upper) = len(y), flaws.bounds or (-np.inf, np.inf)
    seen = np.asarray((lower < y) & (y < upper))
    seen = seen & ~problem.estimates.cells if problem.estimates else seen
    actual, simulated = leave_one_out(draw.imputer(imputers), draw.drawn, key, threads.map)
    one_out = actual[:steps], simulated[:, :steps]
    pools = neighbourhoods(geometry, y.ndim, problem.is_borrowed)
    factors = spread_factors(pools, seen, *one_out)
    if flaws.outlier_scale is not None:
        # Good observations have less error than the heavy-tailed law allows, which is no sign
        # that the gaps are any more certain.
        return factors / min(1, np.sqrt(np.mean(factors[seen] ** 2)) if seen.any() else 1)

    # One cell left out says little of the inside of a hole. So lend each step of a stack the
    # holes of another. Windows would have to be built again, at too high a price.
    exact, gaps = ~np.asarray(imputers.missing)[:steps], np.isnan(y)
    holes = gaps & (gaps.reshape(steps, -1).mean(1) < 0.9).reshape(-1, *[1] * (y.ndim - 1))
    hidden = np.roll(holes, steps // 3 + 1, 0) & exact & seen
    hidden &= (seen & ~hidden).any(0)
    if not geometry.is_stack or imputers.has_windows or hidden.sum() < _FEWEST_HIDDEN:
        return factors
    if _are_scattered(holes, geometry):
        return factors
    wider = Imputers(imputers.model, imputers.gaps.widened(gaps | hidden), imputers.observed)
    errors = hold_out(draw.imputer(wider), draw.drawn, jax.random.fold_in(key, 1), threads.map)
    if errors is None:
        return factors
    actual = errors[0][:steps] / spread_factors(pools, seen & ~hidden, *one_out)
    more = spread_factors(hole_pools(geometry), hidden, actual, errors[1][:, :steps])
    return factors * more
