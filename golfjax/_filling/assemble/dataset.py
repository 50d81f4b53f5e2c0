"""The filled dataset: its variables and attributes."""

import dataclasses
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from ..._estimator.fitted import FittedModel
from ..._estimator.problem import Prediction
from ..._version import __version__
from ..interpret.observations import Observations
from ..interpret.quantity import Quantity
from ..interpret.variables import REFERENCES, grid_mappings, referenced
from ..locks import alone_with_netcdf
from ..notes import listed
from ..options import Options
from ..phrases import quality
from ..plan.jobs import Job
from ..read.tables.origin import Origin
from .fields import Fields, blank_fields, insert, latent_fields
from .poles import is_vector, join_poles
from .relations import keep_relations
from .summary import Summary

_FILLED_FLAGS = {"flag_values": np.array([0, 1], np.int8), "flag_meanings": "not_filled filled"}


@dataclasses.dataclass(frozen=True)
class Result:
    """`fits` has an entry for each `--each` slice; None where there was nothing to fit.

    `records` are stored with the fits.
    """

    dataset: xr.Dataset
    names: list[str]
    summary: Summary
    fits: list[FittedModel | None]
    records: dict[str, Any]
    stored_times: dict[Hashable, xr.Variable]
    origin: Origin | None = None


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


def _variables(source: xr.Dataset, array: xr.DataArray, fields: Fields, level: float) -> xr.Dataset:
    name = str(array.name)
    frame = _frame(source, array)
    attrs = {k: v for k, v in frame[name].attrs.items() if not k.startswith("quantization")}
    result = frame.drop_vars(name)
    label = attrs.get("long_name", name)
    common = {key: attrs[key] for key in ("grid_mapping",) if key in attrs}
    units = common | {key: attrs[key] for key in ("units", "units_metadata") if key in attrs}
    spread = units | {"units_metadata": "temperature: difference"}
    spread = spread if "temperature" in str(attrs.get("units_metadata")) else units
    # CF allows an ancillary variable no dimension of its own.
    ancillaries = [name + end for end in fields if end not in ("", "_ensemble")]
    interval = f"bound of the {100 * level:g}% predictive interval of {label}"
    described = {
        "": attrs | {"ancillary_variables": " ".join(ancillaries)},
        "_sd": spread | {"long_name": f"predictive standard deviation of {label}"},
        "_lower": units | {"long_name": f"lower {interval}"},
        "_upper": units | {"long_name": f"upper {interval}"},
        "_ensemble": units | {"long_name": f"joint predictive draws of {label}"},
        "_smooth": units | {"long_name": f"{label} without its noise"},
        "_smooth_sd": spread | {"long_name": f"standard deviation of {label} without its noise"},
        "_outlier": common | {"long_name": f"probability that {label} is an outlier", "units": "1"},
        "_filled": common | {"long_name": f"whether {label} was filled"} | _FILLED_FLAGS,
    }
    if len(str(attrs.get("standard_name", "")).split()) == 1:
        described["_sd"]["standard_name"] = f"{attrs['standard_name']} standard_error"
    member = "golfjax_member" if "member" in {*source.dims, *source.variables} else "member"
    for suffix, field in fields.items():
        result[name + suffix] = (member, *array.dims)[-field.ndim :], field, described[suffix]
    return result


def as_dataset(
    source: xr.Dataset, arrays: list[xr.DataArray], fields: list[Fields], level: float
) -> xr.Dataset:
    """Every quantity first, and then what describes each. Only the arrays' metadata are read."""
    names = [str(array.name) for array in arrays]
    # Without the others, the cost of each does not grow with their number.
    source = source.drop_vars(names)
    result, *others = (
        _variables(source.assign({array.name: array.variable}), array, own, level)
        for array, own in zip(arrays, fields, strict=True)
    )
    if not others:
        return result
    variables = dict(result.data_vars.variables)
    for other in others:
        own = other.data_vars.variables
        for clash in (key for key in own if key in variables and key not in source.variables):
            raise ValueError(f"Two outputs would be called {clash!r}. Leave one out with --var.")
        variables |= own
    ordered = {name: variables[name] for name in names} | variables
    return xr.Dataset(ordered, result.coords, result.attrs)


def headline(filled: int, cells: int, names: list[str]) -> str:
    return f"Filled {filled:,} of {cells:,} cells of {listed(names, 3)}"


def _directions(quantities: list[Quantity]) -> str | list[str] | None:
    """As --monotone takes them."""
    found = {
        q.name: "decreasing" if q.total.direction < 0 else "increasing"
        for q in quantities
        if q.total
    }
    if len(quantities) == 1:
        return next(iter(found.values()), None)
    return [f"{name}={direction}" for name, direction in found.items()] or None


def fit_records(observations: Observations, options: Options) -> dict[str, Any]:
    """How the data were read, for a saved fit to read others alike."""
    has_errors = any(quantity.error is not None for quantity in observations.quantities)
    choices = {
        "error": (observations.choices["error"] or None) if has_errors else "none",
        "quality": quality(options.quality) or None,
        "monotone": _directions(observations.quantities),
    }
    return {"choices": choices}


def finish(
    dataset: xr.Dataset,
    observations: Observations,
    summary: Summary,
    fits: list[FittedModel | None],
    options: Options,
) -> Result:
    done = f"golfjax {__version__}: {summary.headline}."
    dataset.attrs |= summary.attributes() | {
        "history": "\n".join(filter(None, [str(dataset.attrs.get("history", "")), done])),
        "golfjax_version": __version__,
        "golfjax_seed": options.seed,
        "golfjax_options": options.record(**observations.choices),
    }
    names = [quantity.name for quantity in observations.quantities]
    records = fit_records(observations, options)
    return Result(
        dataset, names, summary, fits, records, observations.stored_times, observations.origin
    )


def assemble(
    observations: Observations,
    jobs: list[Job],
    predictions: list[Prediction | None],
    options: Options,
) -> Result:
    arrays = [q.array for q in observations.quantities]
    summary = Summary(observations.notes)
    fits = []
    fields = [blank_fields(array.values, options) for array in arrays]
    for job, prediction in zip(jobs, predictions, strict=True):
        summary.add(job, prediction, options.method_name)
        latent = None
        if job.plan and prediction:
            latent = latent_fields(job.plan, prediction, options.seed)
            if not any(is_vector(part.quantity) for part in job.parts):
                join_poles(latent, job.parts[0].quantity.array)
        index = (..., *job.index)
        here = [{suffix: field[index] for suffix, field in fields[n].items()} for n in job.numbers]  # type: ignore[index]
        for own, part in zip(here, job.parts, strict=True):
            insert(own, part, latent, options.level, options.seed)
        if latent:
            keep_relations(here, job, latent, options.level)
        is_kept = options.save_fit is not None
        fits.append(job.plan.fitted(prediction) if job.plan and prediction and is_kept else None)
    filled = sum(int(own["_filled"].sum()) for own in fields)
    cells = sum(quantity.keep.sum() for quantity in observations.quantities)
    summary.headline = headline(filled, cells, [str(array.name) for array in arrays])
    if options.workers or options.scheduler:
        summary.of_this_run.append("One piece needs no workers. --tile N makes work for them.")
    summary.lines.append("Filled in one piece. See --tile.")
    with alone_with_netcdf():  # coordinates may still be in the file
        dataset = as_dataset(observations.dataset, arrays, fields, options.level).load()
    return finish(dataset, observations, summary, fits, options)
