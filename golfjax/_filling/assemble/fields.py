"""The output's fields by suffix: means, spreads, intervals and members, in the user's layout."""

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import ndtri

from ..._estimator.geometry import Cells
from ..._estimator.plan import Plan
from ..._estimator.problem import Prediction
from ..._estimator.structure.baseline import Baseline
from ..options import Options
from ..plan.parts import Part
from .laws import Law, law_of
from .paths import PathLaw, path_law

Fields = dict[str, np.ndarray]
# The model's own view of every cell: "mean" and "sd", and if asked for, each member's departure
# from the mean along a first axis, "smooth_mean", "smooth_sd" and "outlier". "tails" is the weight
# of heavy ones.
Latent = dict[str, Float[np.ndarray, "layers *cells"]]


def blank_fields(values: np.ndarray, options: Options) -> Fields:
    """Observed cells as they are, with no uncertainty, and NaN elsewhere."""
    zero = values * 0 + 0
    fields = {"": values, "_sd": zero, "_lower": values, "_upper": values}
    if options.ensemble:
        fields["_ensemble"] = np.broadcast_to(values, (options.ensemble, *values.shape))
    if options.smooth:
        fields |= {"_smooth": values, "_smooth_sd": zero}
    if options.outliers:
        fields["_outlier"] = zero
    fields["_filled"] = np.zeros(values.shape, np.int8)
    return {suffix: field.copy() for suffix, field in fields.items()}


def _add_doubts(latent: Latent, plan: Plan, seed: int) -> None:
    members = latent.get("members", np.zeros(0))
    for variance, departures in plan.doubts(len(members), seed):
        sd = plan.scene.restore(np.sqrt(variance))
        if "tails" in latent:  # which belong to the model's share of the variance
            total = latent["sd"] ** 2 + sd**2
            latent["tails"] *= 1 - sd**2 / np.where(total > 0, total, 1)
        for name in latent.keys() & {"sd", "smooth_sd"}:
            latent[name] = np.hypot(latent[name], sd)
        for member, departure in zip(members, departures, strict=True):
            member += plan.scene.restore(departure)


def latent_fields(plan: Plan, found: Prediction, seed: int = 0) -> Latent:
    scene = plan.scene
    marginals = found.marginals
    sizes = Baseline(0.0, plan.baseline.scale)

    def spread_out(
        values: np.ndarray, at: np.ndarray, rest: np.ndarray | float = 0, baseline: Baseline = sizes
    ) -> np.ndarray:
        lattice = np.zeros(at.shape) + rest
        lattice[at] = values
        return scene.restore(baseline.mean + baseline.scale * lattice)

    # A repeated meridian may be a gap for the user, and observed at its other end.
    latent = {
        "mean": spread_out(marginals.mean, scene.wanted, np.nan_to_num(scene.values), plan.baseline)
    }
    latent["sd"] = spread_out(marginals.sd, scene.wanted)
    if found.tails:
        latent["tails"] = np.full(latent["sd"].shape, found.tails, np.float32)
    if len(found.members):
        departures = found.members - marginals.mean
        latent["members"] = np.array([spread_out(one, scene.wanted) for one in departures])
        if found.inherited is not None:
            latent["inherited"] = np.array(
                [spread_out(one, scene.wanted) for one in found.inherited]
            )
    if found.signal is not None:
        latent["smooth_mean"] = spread_out(found.signal.mean, scene.keep, 0, plan.baseline)
        latent["smooth_sd"] = spread_out(found.signal.sd, scene.keep)
    if found.outliers is not None:
        latent["outlier"] = spread_out(found.outliers, scene.observed, 0, Baseline())
    _add_doubts(latent, plan, seed)
    return latent


def total_law(
    part: Part, latent: Latent | None, cells: np.ndarray, members: int, seed: int
) -> PathLaw:
    rates = part.quantity.modelled.array.values
    if latent is not None and part.scale:
        rates = np.where(part.quantity.keep, part.scale.decode(latent["mean"][part.layers]), np.nan)
    return path_law(part.quantity, rates, cells, members, np.random.default_rng(seed))


def law_at(part: Part, latent: Latent, cells: Bool[np.ndarray, "*cells"], kind: str = "") -> Law:
    assert part.scale
    means, sds = (latent[kind + moment][part.layers][:, cells] for moment in ("mean", "sd"))
    tails = latent["tails"][part.layers.start][cells] if "tails" in latent else 0.0
    return law_of(part.scale, means, sds, tails)


def _put(fields: Fields, law: Law, part: Part, latent: Latent, cells: Cells, level: float) -> None:
    """The interval holds the mean, even of a law that is nearly all at a bound."""
    mean, fields["_sd"][cells] = law.moments()
    fields[""][cells] = mean
    fields["_lower"][cells] = law.scale.wrap(np.minimum(law.quantile((1 - level) / 2), mean))
    fields["_upper"][cells] = law.scale.wrap(np.maximum(law.quantile((1 + level) / 2), mean))
    for member, away in zip(fields.get("_ensemble", ()), latent.get("members", ()), strict=True):
        member[cells] = law.member(away[part.layers][:, cells])


def put_between(
    fields: Fields, part: Part, latent: Latent, lower: np.ndarray, upper: np.ndarray, level: float
) -> None:
    """The answers again, for the gaps that have limits of their own."""
    cells = part.gaps & (np.isfinite(lower) | np.isfinite(upper))
    law = law_at(part, latent, cells).between(lower[cells], upper[cells])
    _put(fields, law, part, latent, cells, level)


def _put_constant(fields: Fields, part: Part, level: float, seed: int) -> None:
    gaps = part.gaps
    sd = part.constant_sd
    scores = {"_lower": ndtri((1 - level) / 2), "_upper": ndtri((1 + level) / 2)}
    if "_ensemble" in fields:
        scores["_ensemble"] = np.random.default_rng(seed).normal(size=(len(fields["_ensemble"]), 1))
    for suffix in fields.keys() - {"_outlier", "_filled"}:
        values = np.clip(part.constant + sd * scores.get(suffix, 0), *part.quantity.bounds)
        fields[suffix][..., gaps] = sd if suffix.endswith("_sd") else values


def insert(fields: Fields, part: Part, latent: Latent | None, level: float, seed: int = 0) -> None:
    """Put the answers for one variable in its gaps."""
    gaps = part.gaps
    keep = part.quantity.keep
    scale = part.scale
    if part.quantity.total and part.quantity.array.count():
        ensemble = fields.get("_ensemble", np.zeros((0, *gaps.shape)))
        paths = total_law(part, latent, gaps, len(ensemble), seed)
        fields[""][gaps], fields["_sd"][gaps] = paths.moments()
        fields["_lower"][gaps], fields["_upper"][gaps] = map(
            paths.quantile, ((1 - level) / 2, (1 + level) / 2)
        )
        ensemble[:, gaps] = paths.paths[: len(ensemble)]
    elif latent is None or scale is None:
        _put_constant(fields, part, level, seed)
    else:
        _put(fields, law_at(part, latent, gaps), part, latent, gaps, level)
        if part.quantity.limits is not None and not scale.period:
            lower, upper = part.quantity.limits
            limits = np.nan_to_num(lower, nan=-np.inf), np.nan_to_num(upper, nan=np.inf)
            put_between(fields, part, latent, *limits, level)
        if "_smooth" in fields:
            signal = law_at(part, latent, keep, "smooth_")
            fields["_smooth"][keep], fields["_smooth_sd"][keep] = signal.moments()
        if "_outlier" in fields:
            seen = keep & ~gaps
            fields["_outlier"][seen] = latent["outlier"][part.layers][:, seen].max(0)
    fields["_filled"][:] = gaps & ~np.isnan(fields[""])
