"""What the summary says of a slice's layout, and what it suggests."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from ..._estimator.plan import Plan
from ..._estimator.structure.stuck import stuck_run
from ..._estimator.structure.texture import count_spikes
from ..names import is_x, is_y, names_station
from ..notes import Notes, listed
from ..plan.jobs import Job
from ..plan.parts import Part
from .relations import described

_UNLIKE = 5.0


def _label(value: np.ndarray) -> str:
    return np.datetime_as_string(value, "auto") if value.dtype.kind == "M" else str(value)  # type: ignore[return-value]


def jump_labels(job: Job) -> list[str]:
    assert job.plan
    axis = job.plan.scene.axes[0]
    if job.periods:
        times = np.sort(job.periods.times, None)
        return [_label(np.asarray(times[jump.after])) for jump in job.plan.jumps]
    array = job.parts[0].quantity.array
    entries = [np.argmax(axis.places == jump.after) for jump in job.plan.jumps]
    return [_label(np.asarray(array[axis.name].values[entry])) for entry in entries]


def _telling_coordinates(array: xr.DataArray, along: str) -> list[str]:
    """Those, other than positions, that go with the level of each site."""
    levels = array.mean(along).variable
    found = []
    for name, coordinate in array.coords.items():
        is_candidate = coordinate.dtype.kind in "fiu" and coordinate.dims and name not in array.dims
        if not is_candidate or along in coordinate.dims or is_x(coordinate) or is_y(coordinate):
            continue
        pair = np.array(
            [
                (x + 0 * levels).transpose(*levels.dims).values.ravel()
                for x in (levels, coordinate.variable)
            ]
        )
        pair = pair[:, np.isfinite(pair).all(0)]
        if pair.shape[1] > 4 and np.ptp(pair, axis=1).all() and not names_station(name):
            found += [str(name)] * bool(np.corrcoef(pair)[0, 1] ** 2 > max(0.2, 6 / pair.shape[1]))
    return found


def _empty_slices(array: xr.DataArray, gaps: np.ndarray, seen: np.ndarray, notes: Notes) -> None:
    dims = [dim for dim, size in array.sizes.items() if size > 1]
    for dim in dims if len(dims) > 1 else ():
        others = tuple(i for i, other in enumerate(array.dims) if other != dim)
        if (empty := np.flatnonzero(~seen.any(others) & gaps.any(others))).size:
            labels = [_label(np.asarray(value)) for value in array[dim].values[empty]]
            notes.say(f"Wholly missing, so less certain: {dim} {listed(labels)}.")


def mention_curves(array: xr.DataArray, notes: Notes) -> None:
    curved = [str(name) for name, c in array.coords.items() if c.squeeze().ndim > 1]
    if curved and not set(array.dims[-2:]) <= set(array.indexes):
        notes.say(f"The grid is curvilinear ({', '.join(curved)}), so it is filled by index.")


def mention_unseen(sites: int, notes: Notes) -> None:
    if sites:
        notes.say(f"{sites:,} sites were never observed. --mask observed leaves them out.")


def no_model(subject: str, constant: float) -> str:
    if np.isnan(constant):
        return f"There are no {subject}observations, so this slice stays missing."
    return f"Every {subject}observation is {constant:g}, so the gaps get that value."


def _stuck_sensors(part: Part, along: str) -> Iterator[str]:
    array = part.quantity.array.transpose(..., along)
    steps = array[along].values
    floors = (0.0, *part.quantity.bounds)
    for site in np.ndindex(array.shape[:-1]):
        series = array.values[site]
        if run := stuck_run(series, floors):
            labels = [
                _label(np.asarray(array[d].values[i]))
                for d, i in zip(array.dims, site, strict=False)
            ]
            start = _label(np.asarray(steps[run.start]))
            subject = " ".join([part.quantity.name, *labels])
            yield f"{subject} ({series[run.start]:g} for {run.length} steps from {start})"


def _mention_stuck(job: Job, notes: Notes) -> None:
    assert job.scene
    axis = job.scene.axes[0]
    if job.periods or not axis.is_time or job.scene.geometry.near_axes != (0,):
        return
    parts = (part for part in job.parts if part.scale and not part.quantity.total)
    if stuck := [text for part in parts for text in _stuck_sensors(part, axis.name)]:
        notes.warn(
            f"A sensor seems stuck: {listed(stuck, 3)}. Such readings are trusted, and drag the "
            "gaps beside them. If they are no measurements, blank them."
        )


def _mention_guesses(plan: Plan, notes: Notes) -> None:
    if plan.verdict:
        notes.say(plan.verdict)
    if plan.drivers and plan.drivers.responses:
        notes.say("The response to the covariates is curved, and so is the spread. See --response.")
    if plan.growth and plan.extends_growth:
        notes.say("The forecast carries on a trend that the whole field shares.")
    if not plan.is_borrowed:
        return
    notes.say("The fit was made on other data.")
    # The fitted data had a spread of 1. A short record may well have less.
    values = plan.baseline.mean + plan.baseline.scale * plan.scene.values
    if (ratio := np.nanstd(values)) > _UNLIKE or 0 < ratio < _UNLIKE**-3:
        notes.warn(
            f"These data vary {ratio:.2g} times as much as those of the fit. See that they have "
            "the same units, or fit again."
        )


def remarks(job: Job) -> Notes:
    notes = Notes()
    scene = job.scene
    array = job.parts[0].quantity.array
    seen = np.any([part.quantity.array.notnull() for part in job.parts], 0)
    gaps = np.any([part.gaps for part in job.parts], 0)
    mention_curves(array, notes)
    if seen.any() and not gaps.any():
        notes.say("There are no gaps.")
    if seen.any():
        _empty_slices(array, gaps, seen, notes)
    for part in job.parts:
        quantity = part.quantity
        subject = f"{quantity.name} " * (len(job.parts) > 1)
        if part.scale is None and part.gaps.any() and not quantity.total:
            notes.warn(no_model(subject, part.constant))
            if part.constant_sd > 0:
                notes.warn("So few observations say nothing of the spread, which is only a guess.")
    if scene is None or job.plan is None:
        return notes
    _mention_guesses(job.plan, notes)
    if relations := list(described(job)):
        notes.say(
            f"Every whole row obeys {listed(relations, 4)}, and so do the fills. See --bounds."
        )
    _mention_stuck(job, notes)
    if job.plan.drops_links:
        notes.say(
            "The fit's learned links do not apply to these steps, so only its kernels are used."
        )
    if scene.is_stack and (unseen := np.sum(scene.keep.any(0) & ~scene.observed.any(0))):
        mention_unseen(int(unseen), notes)
        along = scene.axes[0].name
        for name in _telling_coordinates(array, along) if along in array.dims else ():
            if name not in scene.covariates:
                notes.say(f"The sites' levels go with {name}. Try --covariate {name}.")
    mention_spikes(spike_shares(job), notes)
    return notes


def spike_shares(job: Job) -> dict[str, float]:
    if not job.plan or job.plan.design.outlier_scales or job.error is not None:
        return {}
    layers = job.plan.scene.layers()
    parts = job.parts[:1] if job.periods else job.parts
    return {p.quantity.name: count_spikes(layers[p.layers.start]) for p in parts if p.scale}


def mention_spikes(shares: dict[str, float], notes: Notes) -> None:
    if spiky := [name for name, share in shares.items() if share]:
        notes.warn(
            f"Up to {max(shares.values()):.1%} of the observations of {listed(spiky)} stand far "
            "out from their neighbours, and all are trusted. If they are errors, pass --outliers."
        )
