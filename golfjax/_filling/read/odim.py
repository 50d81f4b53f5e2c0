"""Weather radar in ODIM's HDF5, which keeps the packing of an array in the groups around it."""

import numpy as np
import xarray as xr

_UNITS = {"DBZH": "dBZ", "DBZV": "dBZ", "TH": "dBZ", "TV": "dBZ", "RATE": "mm/h", "ACRR": "mm"}
_UNITS |= {"VRAD": "m/s", "VRADH": "m/s", "ZDR": "dB"}


def with_odim_packing(groups: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """As CF's attributes. A cell with no echo is a code, and stays missing."""
    if not str(groups[""].attrs.get("Conventions")).startswith("ODIM_H5"):
        return groups
    for path, group in groups.items():
        if "data" not in group.variables:
            continue
        what: dict = {}
        for holder in (path.rpartition("/")[0], path):
            what |= groups.get(f"{holder}/what", xr.Dataset()).attrs
        variable = group.variables["data"]
        stored = variable.dtype.type
        attrs = {"scale_factor": what.get("gain", 1.0), "add_offset": what.get("offset", 0.0)}
        if "nodata" in what:
            attrs["_FillValue"] = stored(what["nodata"])
        if what.get("undetect", what.get("nodata")) != what.get("nodata"):
            attrs |= {
                "flag_values": np.array([what["undetect"]], stored),
                "flag_meanings": "undetect",
            }
        if quantity := what.get("quantity"):
            attrs["long_name"] = quantity
        if quantity in _UNITS:
            attrs["units"] = _UNITS[quantity]
        variable.attrs |= attrs
    return groups
