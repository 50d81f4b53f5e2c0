"""What the user has chosen of the model. Whatever is None is left to the data."""

import dataclasses
import datetime
import enum
from collections.abc import Mapping, Sequence

from .._inference.models.base import Rank

Periods = Sequence[float | datetime.timedelta] | None  # in steps, or as durations


class Family(enum.StrEnum):
    POOLED = "pooled"
    INDEPENDENT = "independent"
    SEPARABLE = "separable"

    @property
    def adapts(self) -> bool:
        """Whether its structure is found in the data. Gu and Li's models are as they are given."""
        return self is Family.POOLED


@dataclasses.dataclass(frozen=True)
class Choices:
    family: Family = Family.POOLED
    kernel: str | None = None
    loading_kernel: str | None = None
    rank: Rank = None
    trend: str | None = None
    periods: Periods = None
    outliers: bool = False
    may_hold_out: bool = True
    may_relate: bool = True
    may_curve: bool = True
    drift: Mapping[str, float] | None = None
    forecasts: bool = False
    seed: int = 0
