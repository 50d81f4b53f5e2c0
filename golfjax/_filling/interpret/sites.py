"""The positions and covariates that a table of sites gives to named columns."""

import pandas as pd
import xarray as xr

from ..names import is_x, is_y, names_station
from ..notes import Notes, listed


def describe_sites(
    table: tuple[pd.DataFrame, pd.DataFrame], names: list[str], asked: list[str], notes: Notes
) -> xr.Dataset:
    """Along "site", in the order of `names`: positions as coordinates, covariates as variables.

    The covariates are those `asked` for, or else every other numeric column that could be one.
    """
    text, numbers = table
    key = max(text, key=lambda column: text[column].isin(names).sum())
    if absent := [name for name in names if (text[key] == name).sum() != 1]:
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
    usable = [
        str(c)
        for c in rows
        if c not in place
        and not names_station(c)
        and rows[c].notna().all()
        and rows[c].nunique() > 1
    ]
    for name in set(asked) - set(usable):
        raise ValueError(
            f"{name!r} is no complete, varying column of the --sites table. Choose a --covariate "
            f"from: {listed(usable) or 'it has none'}."
        )
    covariates = asked or usable
    notes.say(
        f"The sites are placed by {' and '.join(map(str, place))}."
        + f" Their covariates are {listed(covariates)}; see --covariate." * bool(covariates)
    )
    return sites[covariates].assign_coords({name: sites[name] for name in place})
