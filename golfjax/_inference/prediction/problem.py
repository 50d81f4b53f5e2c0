"""What goes into a prediction, and what comes out."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..._core.measurement import Imperfections
from ..learning.learned import Learned
from ..map.search import MapFit
from ..models.base import Model
from .calibration import Geometry, Lattice
from .moments import Marginals, Moments
from .sampling import Parameters, Sampling


class Estimates(NamedTuple):
    """Cells that were not observed but estimated, with joint draws of their errors."""

    cells: Bool[np.ndarray, "steps *sites"]
    errors: Float[np.ndarray, "members cells"]


@dataclasses.dataclass(frozen=True)
class Problem:
    """`y` has NaN in its gaps. Given `parameters`, and any `links`, nothing is fitted.

    The field without its noise is found at the `smoothed` cells. Parameters may be borrowed from
    other data, and some cells of `y` may be `estimates`.
    """

    model: Model
    y: Lattice
    wanted: Bool[np.ndarray, "steps *sites"]
    geometry: Geometry
    sampling: Sampling
    flaws: Imperfections = dataclasses.field(default_factory=Imperfections)
    smoothed: Bool[np.ndarray, "steps *sites"] | None = None
    parameters: Parameters | None = None
    links: Learned | None = None
    is_borrowed: bool = False
    estimates: Estimates | None = None


@dataclasses.dataclass(frozen=True)
class Prediction:
    """The moments and members are of the wanted cells, and `outliers` of the observed ones.

    The errors of any estimates are in the moments. Their part of each member is `inherited`.
    """

    moments: Moments
    members: Float[np.ndarray, "members cells"]
    parameters: Parameters
    fit: MapFit | None
    links: Learned | None
    signal: Marginals | None = None
    outliers: Float[np.ndarray, " observed"] | None = None
    inherited: Float[np.ndarray, "members cells"] | None = None
