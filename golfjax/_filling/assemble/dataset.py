"""The filled dataset: its variables and attributes."""

import dataclasses
import importlib.metadata

import numpy as np
import xarray as xr

from ..._inference.prediction.predict import Prediction
from ..interpret.observations import Observations
from ..interpret.values import kept_attributes
from ..interpret.variables import companions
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


def _dataset(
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


def assemble(
    observations: Observations,
    jobs: list[Job],
    predictions: list[Prediction | None],
    options: Options,
) -> Result:
    array, name, summary = observations.array, str(observations.array.name), Summary()
    fields, fits = blank_fields(array.values, options.ensemble), []
    for job, prediction in zip(jobs, predictions, strict=True):
        summary.add(job, prediction, "saved fit" if options.fit else options.method)
        if job.scene:
            insert(fields, job, prediction, options)
        fits.append(job.remember(prediction.parameters) if prediction else None)
    dataset = _dataset(observations.source.dataset, array, fields, options.level)
    filled = int(dataset[f"{name}_filled"].sum())
    summary.headline = f"Filled {filled:,} of {observations.keep.sum():,} cells of {name}"
    dataset.attrs |= summary.attributes() | {
        "golfjax_version": VERSION,
        "golfjax_seed": options.seed,
        "golfjax_options": options.record(**observations.choices),
    }
    return Result(dataset, name, summary, fits)
