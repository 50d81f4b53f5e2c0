"""Holding the fills of several variables to the sums and orders that their whole rows obey."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..._estimator.structure.relations import FixedSum, Order
from ..plan.jobs import Job
from ..plan.parts import Part
from .fields import Fields, Latent, put_between

# Each round puts back what the bounds took from the sum in the last.
_ROUNDS = 8


def _keep_orders(
    fields: list[Fields], parts: list[Part], orders: Sequence[Order], latent: Latent, level: float
) -> None:
    """A reading limits the other's law. Where both are missing, their answers are sorted."""
    readings = [part.quantity.array.values for part in parts]
    unlimited = np.full(readings[0].shape, np.inf)
    for place in {place for order in orders for place in order}:
        lower = np.fmax.reduce([-unlimited, *(readings[a] for a, b in orders if b == place)])
        upper = np.fmin.reduce([unlimited, *(readings[b] for a, b in orders if a == place)])
        if (own := parts[place].quantity.limits) is not None:
            lower = np.fmax(lower, own[0])
            upper = np.fmin(upper, own[1])
        put_between(fields[place], parts[place], latent, lower, upper, level)
    for low, high in [*orders, *reversed(orders)]:
        both = parts[low].gaps & parts[high].gaps
        for suffix in fields[low].keys() & {"", "_lower", "_upper", "_ensemble"}:
            pair = np.sort([fields[place][suffix][..., both] for place in (low, high)], 0)
            fields[low][suffix][..., both], fields[high][suffix][..., both] = pair


def _shared_out(
    values: np.ndarray, variances: np.ndarray, relation: FixedSum, bounds: np.ndarray
) -> np.ndarray:
    """Terms lie along the last axis. Each takes a share of the shortfall by its variance."""
    for _ in range(_ROUNDS):
        shortfall = (relation.total - values @ relation.signs)[..., None] * relation.signs
        has_room = np.where(shortfall > 0, values < bounds[1], values > bounds[0])
        weights = variances * has_room
        shares = weights / np.maximum(weights.sum(-1, keepdims=True), np.finfo(float).tiny)
        values = np.clip(values + shares * shortfall, *bounds)
    return values


def _keep_sum(fields: list[Fields], parts: list[Part], relation: FixedSum) -> None:
    """Normal laws given their sum, in the rows where every term has a reading or a fill."""
    fields = [fields[place] for place in relation.places]
    parts = [parts[place] for place in relation.places]
    rows = np.any([part.gaps for part in parts], 0)
    rows &= ~np.any([np.isnan(own[""]) for own in fields], 0)
    bounds = np.transpose([part.scale.domain for part in parts if part.scale])
    old = {
        suffix: np.stack([own[suffix][..., rows] for own in fields], -1).astype(float)
        for suffix in fields[0].keys() & {"", "_sd", "_lower", "_upper", "_ensemble"}
    }
    variances = old["_sd"] ** 2
    total = np.maximum(variances.sum(-1, keepdims=True), np.finfo(float).tiny)
    narrowing = np.sqrt(1 - variances / total)
    new = {"_sd": narrowing * old["_sd"]}
    for suffix in old.keys() & {"", "_ensemble"}:
        new[suffix] = _shared_out(old[suffix], variances, relation, bounds)
    for suffix in ("_lower", "_upper"):
        new[suffix] = np.clip(new[""] + narrowing * (old[suffix] - old[""]), *bounds)
    for term, (own, part) in enumerate(zip(fields, parts, strict=True)):
        for suffix, values in new.items():
            own[suffix][..., rows & part.gaps] = values[..., part.gaps[rows], term]


def keep_relations(fields: list[Fields], job: Job, latent: Latent, level: float) -> None:
    _keep_orders(fields, job.parts, job.relations.orders, latent, level)
    for relation in job.relations.sums:
        _keep_sum(fields, job.parts, relation)


def described(job: Job) -> Iterator[str]:
    names = [part.quantity.name for part in job.parts]
    for places, signs, total in job.relations.sums:
        pairs = zip(places, signs, strict=True)
        terms = " ".join(f"{'+' if sign > 0 else '-'} {names[place]}" for place, sign in pairs)
        yield f"{terms.removeprefix('+ ')} = {round(total, 9) + 0:g}"
    for low, high in job.relations.orders:
        yield f"{names[low]} <= {names[high]}"
