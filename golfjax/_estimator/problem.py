"""What goes into a prediction, and what comes out."""

import dataclasses
import enum
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._inference.imputer import SolveCounts
from .._inference.map.search import Optimum
from .._inference.models.base import Model
from .._inference.models.learned import Learned
from .._solvers.measurement import ErrorModel
from .geometry import Cells, Geometry, Lattice
from .holdout import Holes

Parameters = dict[str, Float[np.ndarray, " draws *shape"]]
Tick = Callable[[], object]
Progress = Callable[[str, int | None], Tick]  # begins a named stage of so many steps


def no_progress(stage: str, steps: int | None) -> Tick:
    return lambda: None


@dataclasses.dataclass(frozen=True)
class Sampling:
    """Draws and warm-up are for each chain, and by default depend on the route and the size."""

    method: str = "auto"
    imputation: str = "joint"
    draws: int | None = None
    warmup: int | None = None
    chains: int = 1
    seed: int = 0
    ensemble: int = 0


class Estimates(NamedTuple):
    """Cells that were not observed but estimated, with joint draws of their errors."""

    cells: Cells
    errors: Float[np.ndarray, "members cells"]


class HeldOut(NamedTuple):
    """`y` is as in the problem, but has been prepared without a look at the `holes`.

    Errors in `y` times the `unit` go as in the data's units, in which rivals are compared.
    A rival may have the `proposal`: the mean that the favourite adds to its own, in units of `y`.
    """

    holes: Holes
    y: Lattice
    unit: Lattice | float = 1.0
    proposal: Lattice | None = None

    @property
    def rest(self) -> Lattice:
        return np.where(self.holes > 0, np.nan, self.y)


@dataclasses.dataclass(frozen=True)
class Problem:
    """`y` has NaN in its gaps. Given `parameters`, and any `links`, nothing is fitted.

    The field without its noise is found at the `smoothed` cells. Parameters may be borrowed from
    other data, and some cells of `y` may be `estimates`. The `held_out` cells test the spread
    before they are used.
    """

    model: Model
    y: Lattice
    wanted: Cells
    geometry: Geometry
    sampling: Sampling
    error_model: ErrorModel = dataclasses.field(default_factory=ErrorModel)
    smoothed: Cells | None = None
    parameters: Parameters | None = None
    links: Learned | None = None
    is_borrowed: bool = False
    estimates: Estimates | None = None
    held_out: HeldOut | None = None
    learns_tails: bool = False


class Marginals(NamedTuple):
    mean: Float[np.ndarray, " cells"]
    sd: Float[np.ndarray, " cells"]


class Moves(enum.IntEnum):
    """What changes between one draw and the next."""

    NOTHING = enum.auto()
    READINGS = enum.auto()  # those that stand for bounds and outliers
    LINKS = enum.auto()
    SAVED_PARAMETERS = enum.auto()
    PARAMETERS = enum.auto()

    @property
    def changes_parameters(self) -> bool:
        return self >= Moves.SAVED_PARAMETERS

    @property
    def corrects_the_fit(self) -> bool:
        return self >= Moves.LINKS


@dataclasses.dataclass(frozen=True)
class Diagnostics:
    """A chain's sample size and R-hat are the median gap cell's. For independent draws the sample
    size is that which would give as good a spread without pooling.
    """

    moves: Moves
    is_direct: bool
    has_exact_spread: bool
    draws: int
    effective_draws: float
    r_hat: float
    tally: SolveCounts


@dataclasses.dataclass(frozen=True)
class Prediction:
    """The marginals and members are of the wanted cells, and `outliers` of the observed ones.

    The errors of any estimates are in the marginals. Their part of each member is `inherited`.
    `widening` is the typical factor by which calibration changed the spread, and `tails` is the
    weight of its tails.
    """

    marginals: Marginals
    members: Float[np.ndarray, "members cells"]
    parameters: Parameters
    fit: Optimum | None
    links: Learned | None
    diagnostics: Diagnostics
    widening: float
    tails: float = 0.0
    signal: Marginals | None = None
    outliers: Float[np.ndarray, " observed"] | None = None
    inherited: Float[np.ndarray, "members cells"] | None = None
