"""Where in a table each cell of a dataset came from, so that the table can be written back."""

import dataclasses
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int


class Slots(NamedTuple):
    """Of one variable. Cell i lies on `lines[i]` in column `places[i]`, and has these `labels`."""

    lines: Int[np.ndarray, " cells"]
    places: Int[np.ndarray, " cells"]
    labels: dict[str, np.ndarray]


@dataclasses.dataclass(frozen=True)
class TextFile:
    path: Path
    encoding: str
    delimiter: str
    decimal: str


@dataclasses.dataclass(frozen=True)
class Sheet:
    path: Path
    name: str


class Origin(NamedTuple):
    """The first row of a data frame counts as line 2, as under a header."""

    table: TextFile | Sheet | pd.DataFrame
    slots: dict[str, Slots]
