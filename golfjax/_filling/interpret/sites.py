"""The positions and covariates that a table of sites gives to named columns."""

import numpy as np
import pandas as pd
import xarray as xr

from ..names import is_latitude, is_longitude, is_x, is_y, names_station
from ..notes import Notes, listed

_CONSTANT = "it is the same at every site"
_TEXT = "it is text"


def _fault(numbers: pd.Series | None) -> str | None:
    """Why a column cannot be a covariate."""
    if numbers is None:
        return _TEXT
    if numbers.isna().any():
        return f"it has no number for {listed(list(numbers.index[numbers.isna()]), 3)}"
    return _CONSTANT if numbers.nunique() == 1 else None


def _check_places(places: xr.Dataset, names: list[str]) -> None:
    for column, values in places.items():
        limit = 90 if is_latitude(values) else 360 if is_longitude(values) else np.inf
        for row in np.flatnonzero(~(np.abs(values.values) <= limit)):
            raise ValueError(
                f"The --sites table gives {names[row]} the {column} {values.values[row]:g}. Give "
                "degrees, and see that latitude and longitude are not swapped. Call projected "
                "coordinates x and y."
            )


def describe_sites(
    table: tuple[pd.DataFrame, pd.DataFrame], names: list[str], asked: list[str], notes: Notes
) -> xr.Dataset:
    """Along "site", in the order of `names`: positions as coordinates, covariates as variables.

    The covariates are those `asked` for, or else every other numeric column that could be one.
    """
    text, numbers = table
    key = max(text, key=lambda column: text[column].isin(names).sum())
    counts = text[key].value_counts()
    if absent := [name for name in names if counts.get(name) != 1]:
        raise ValueError(
            f"The --sites table needs one row for each of {listed(absent)}. Add or correct those "
            "rows, or leave the columns out with --var."
        )
    rows = numbers.drop(columns=key, errors="ignore").set_axis(text[key]).loc[names]
    sites = xr.Dataset({column: ("site", rows[column].to_numpy()) for column in rows})
    place = [next((str(c) for c in sites if test(sites[c])), None) for test in (is_x, is_y)]
    if not all(place):
        raise ValueError(
            "The --sites table needs columns of numbers called lat and lon, or x and y. It has "
            f"{listed(list(text))}."
        )
    _check_places(sites[place], names)
    faults = {
        str(column): _fault(rows.get(column))
        for column in text
        if column not in (key, *place) and not names_station(column)
    }
    usable = [column for column, fault in faults.items() if not fault]
    for name in set(asked) - set(usable):
        raise ValueError(
            f"{name!r} is no complete, varying column of the --sites table"
            + f": {faults.get(name)}" * (name in faults)
            + f". Choose a --covariate from: {listed(usable) or 'it has none'}."
        )
    for column, fault in faults.items() if not asked else ():
        if fault:
            tell = notes.say if fault in (_CONSTANT, _TEXT) else notes.warn
            tell(f"{column!r} of the --sites table is no covariate, because {fault}.")
    covariates = asked or usable
    notes.say(
        f"The sites are placed by {' and '.join(map(str, place))}."
        + f" Their covariates are {listed(covariates)}; see --covariate." * bool(covariates)
    )
    return sites[covariates].assign_coords({name: sites[name] for name in place})
