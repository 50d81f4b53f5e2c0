"""The filled dataset: its variables and attributes."""

import dataclasses
import importlib.metadata
from collections.abc import Hashable

import numpy as np
import xarray as xr

from ..._inference.prediction.predict import Prediction
from ..interpret.observations import Observations
from ..interpret.variables import REFERENCES, grid_mappings, referenced
from ..options import Options
from ..plan.jobs import Job
from ..plan.saved_fit import SavedFit
from .fields import blank_fields, insert
from .summary import Summary

VERSION = importlib.metadata.version("golfjax")


@dataclasses.dataclass(frozen=True)
class Result:
    """`fits` has an entry for each `--each` slice; None where there was nothing to fit."""

    dataset: xr.Dataset
    name: str
    summary: Summary
    fits: list[SavedFit | None]
    stored_times: dict[Hashable, xr.Variable]


def _frame(source: xr.Dataset, array: xr.DataArray) -> xr.Dataset:
    """The coordinates of the variable and whatever describes them, with no loose references."""
    name = str(array.name)
    frame = xr.Dataset({name: array}, attrs=dict(source.attrs)).copy()
    mappings = grid_mappings(source, name)
    if mappings:
        texts = (
            f"{mapping}: {' '.join(rest)}" if rest else mapping
            for mapping, rest in mappings.items()
        )
        frame[name].attrs["grid_mapping"] = " ".join(texts)
    pending = [name, *map(str, frame.coords)]
    for variable in (frame.variables[key] for key in pending):
        for key in REFERENCES:
            names = referenced(variable, key)
            variable.attrs |= (
                {key: variable.encoding.pop(key)}
                if key in variable.encoding and key not in variable.attrs
                else {}
            )
            external = str(source.attrs.get("external_variables", "")).split()
            if not all(other in source.variables or other in external for other in names):
                del variable.attrs[key]
                continue
            for other in [n for n in names if n in source.variables and n not in frame.variables]:
                frame[other] = source[other].variable.copy(deep=False)
                pending.append(other)
        for key in ("ancillary_variables", "coordinates"):
            variable.attrs.pop(key, None)
    return frame


def as_dataset(
    observations: Observations, fields: dict[str, np.ndarray], level: float
) -> xr.Dataset:
    source, array = observations.dataset, observations.array
    name, frame = str(array.name), _frame(source, array)
    attrs, result = frame[name].attrs, frame.drop_vars(name)
    label = attrs.get("long_name", name)
    common = {key: attrs[key] for key in ("grid_mapping",) if key in attrs}
    units = common | {key: attrs[key] for key in ("units",) if key in attrs}
    interval = f"bound of the {100 * level:g}% predictive interval of {label}"
    described = {
        "": attrs
        | {"ancillary_variables": " ".join(name + end for end in [*fields, "_filled"] if end)},
        "_sd": units | {"long_name": f"predictive standard deviation of {label}"},
        "_lower": units | {"long_name": f"lower {interval}"},
        "_upper": units | {"long_name": f"upper {interval}"},
        "_ensemble": units | {"long_name": f"joint predictive draws of {label}"},
    }
    if len(str(attrs.get("standard_name", "")).split()) == 1:
        described["_sd"]["standard_name"] = f"{attrs['standard_name']} standard_error"
    member = "golfjax_member" if "member" in {*source.dims, *source.variables} else "member"
    for suffix, field in fields.items():
        result[name + suffix] = (member, *array.dims)[-field.ndim :], field, described[suffix]
    filled = np.isnan(array.values) & ~np.isnan(fields[""])
    flag = {
        "long_name": f"whether {label} was filled",
        "flag_values": np.array([0, 1], np.int8),
        "flag_meanings": "not_filled filled",
    }
    result[f"{name}_filled"] = array.dims, filled.astype(np.int8), common | flag
    return result.load()


def assemble(
    observations: Observations,
    jobs: list[Job],
    predictions: list[Prediction | None],
    options: Options,
) -> Result:
    array, name, summary = (
        observations.array,
        str(observations.array.name),
        Summary(observations.notes),
    )
    fields, fits = blank_fields(array.values, options.ensemble), []
    for job, prediction in zip(jobs, predictions, strict=True):
        summary.add(job, prediction, "saved fit" if options.fit else options.method)
        if job.scene:
            insert(fields, job, prediction, options)
        fits.append(job.remember(prediction.parameters) if prediction else None)
    dataset = as_dataset(observations, fields, options.level)
    filled = int(dataset[f"{name}_filled"].sum())
    summary.headline = f"Filled {filled:,} of {observations.keep.sum():,} cells of {name}"
    dataset.attrs |= summary.attributes() | {
        "golfjax_version": VERSION,
        "golfjax_seed": options.seed,
        "golfjax_options": options.record(**observations.choices),
    }
    return Result(dataset, name, summary, fits, observations.stored_times)
