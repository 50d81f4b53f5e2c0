"""The filled dataset: its variables, attributes and predictive intervals."""

import numpy as np
import xarray as xr
from scipy.special import ndtri

from .selection import companions
from .values import kept_attributes


def predictive_summaries(
    mean: np.ndarray, sd: np.ndarray, level: float, transform: str | None
) -> dict[str, np.ndarray]:
    """The output's fields by suffix, from a normal distribution on the transformed scale."""
    reach = ndtri((1 + level) / 2) * sd
    if transform != "log":
        return {"": mean, "_sd": sd, "_lower": mean - reach, "_upper": mean + reach}
    expected = np.exp(mean + sd**2 / 2)
    return {
        "": expected,
        "_sd": expected * np.sqrt(np.expm1(sd**2)),
        "_lower": np.exp(mean - reach),
        "_upper": np.exp(mean + reach),
    }


def blank_fields(values: np.ndarray, members: int) -> dict[str, np.ndarray]:
    """Observed cells as they are, with no uncertainty, and NaN elsewhere."""
    fields = {
        "": values.copy(),
        "_sd": values * 0 + 0,
        "_lower": values.copy(),
        "_upper": values.copy(),
    }
    return fields | ({"_ensemble": np.repeat(values[None], members, 0)} if members else {})


def assemble_dataset(
    source: xr.Dataset, array: xr.DataArray, fields: dict[str, np.ndarray], level: float
) -> xr.Dataset:
    """`array` holds the measurements, with NaN in the gaps."""
    name, attrs = str(array.name), kept_attributes(array)
    label = attrs.get("long_name", name)
    result = xr.Dataset(coords=array.coords, attrs=dict(source.attrs))
    for companion in sorted(companions(source) - set(result.variables)):
        result[companion] = source[companion].variable
    mapping = array.encoding.get("grid_mapping", attrs.get("grid_mapping"))
    common = {"grid_mapping": mapping} if mapping in result.variables else {}
    units = common | {key: attrs[key] for key in ("units",) if key in attrs}
    interval = f"bound of the {100 * level:g}% predictive interval of {label}"
    described = {
        "": attrs | common,
        "_sd": units | {"long_name": f"predictive standard deviation of {label}"},
        "_lower": units | {"long_name": f"lower {interval}"},
        "_upper": units | {"long_name": f"upper {interval}"},
        "_ensemble": units | {"long_name": f"joint predictive draws of {label}"},
    }
    member = (
        "member"
        if "member" not in source.dims and "member" not in source.variables
        else "golfjax_member"
    )
    for suffix, field in fields.items():
        result[name + suffix] = (member, *array.dims)[-field.ndim :], field, described[suffix]
    filled = np.isnan(array.values) & ~np.isnan(fields[""])
    flag = {"flag_values": np.int8([0, 1]), "flag_meanings": "not_filled filled"}  # type: ignore[arg-type]
    result[f"{name}_filled"] = array.dims, filled.astype(np.int8), common | flag
    return result.load()
