"""Maps from scattered readings, beside the tools that a user would pick instead.

Each data set is split several times, and whole places are held out.
"""

import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import golfjax

from .common import parser, print_table
from .processes import run_python

# From the known rows and the places of the others to their mean and interval.
Method = Callable[[pd.DataFrame, pd.DataFrame], tuple[np.ndarray, np.ndarray, np.ndarray]]

_SETS = {"swiss_rain": "rainfall", "argo": "temperature", "ozone": "ozone"}
_SHARE = 0.2
_MOST_FOR_DENSE = 2000


def _load(name: str, folder: Path) -> pd.DataFrame:
    """The readings of the input alone, as `v`."""
    if name == "ozone":
        table = xr.load_dataarray(folder / "ozone.nc").to_dataframe().reset_index()
        table = table[["time", "lat", "lon", "ozone"]]
    else:
        table = pd.read_csv(folder / f"{name}.csv")
    table = table.dropna().rename(columns={_SETS[name]: "v"}).reset_index(drop=True)
    return table.assign(time=pd.to_datetime(table.time)) if "time" in table else table


def _points(table: pd.DataFrame) -> np.ndarray:
    """In kilometres: on a plane for a region, and along chords for the globe."""
    if "x" in table:
        return table[["x", "y"]].to_numpy() / 1000
    north, east = np.radians([table.lat, table.lon])
    if np.ptp(east) < 1:
        return 6371 * np.column_stack([east * np.cos(np.radians(40)), north])
    across = np.cos(north)
    return 6371 * np.column_stack([across * np.cos(east), across * np.sin(east), np.sin(north)])


def _normal(mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    half = 1.96 * np.sqrt(np.maximum(variance, 0))
    return mean, mean - half, mean + half


def _ours(known: pd.DataFrame, wanted: pd.DataFrame) -> tuple[np.ndarray, ...]:
    result = golfjax.fill(pd.concat([known, wanted], ignore_index=True), quiet=True)
    names = ["v", "v_lower", "v_upper"]
    if result.v.ndim == 1:
        return tuple(result[name].values[len(known) :] for name in names)
    rows = wanted.drop(columns="v").merge(result.to_dataframe().reset_index(), how="left")
    return tuple(rows[name].to_numpy() for name in names)


def _pykrige(known: pd.DataFrame, wanted: pd.DataFrame) -> tuple[np.ndarray, ...]:
    from pykrige.ok import OrdinaryKriging

    kriging = OrdinaryKriging(*_points(known).T, known.v.to_numpy(), "exponential")
    return _normal(*map(np.asarray, kriging.execute("points", *_points(wanted).T)))


def _verde(known: pd.DataFrame, wanted: pd.DataFrame) -> tuple[np.ndarray, ...]:
    import verde

    spline = verde.SplineCV(dampings=(1e-8, 1e-5, 1e-3, 1e-1))
    spline.fit(tuple(_points(known).T), known.v.to_numpy())
    return _normal(spline.predict(tuple(_points(wanted).T)), np.nan)


def _gpboost(known: pd.DataFrame, wanted: pd.DataFrame) -> tuple[np.ndarray, ...]:
    import gpboost

    def places(table: pd.DataFrame) -> np.ndarray:
        if "time" not in table:
            return _points(table)
        return np.column_stack([(table.time - known.time.min()).dt.days, _points(table)])

    model = gpboost.GPModel(
        gp_coords=places(known),
        cov_function="matern_space_time" if "time" in known else "matern_ard",
        cov_fct_shape=0.5 if "time" in known else 1.5,
        gp_approx="vecchia" if len(known) > _MOST_FOR_DENSE else "none",
    )
    level = known.v.mean()
    model.fit(y=known.v.to_numpy() - level)
    found = model.predict(gp_coords_pred=places(wanted), predict_var=True)
    return _normal(level + found["mu"], found["var"])


def _step_by_step(method: Method) -> Method:
    def each(known: pd.DataFrame, wanted: pd.DataFrame) -> tuple[np.ndarray, ...]:
        found = np.zeros((3, len(wanted)))
        for step, rows in wanted.groupby("time").indices.items():
            found[:, rows] = method(known[known.time == step], wanted.iloc[rows])
        return tuple(found)

    return each


def _methods(name: str) -> dict[str, Method]:
    """PyKrige and verde take one plane, and hold the matrix of all its readings."""
    planar = {"PyKrige": _pykrige, "verde": _verde}
    if name == "ozone":
        planar = {f"{label}, day by day": _step_by_step(own) for label, own in planar.items()}
    return {"golfjax": _ours, "GPBoost": _gpboost} | ({} if name == "argo" else planar)


def _scores(table: pd.DataFrame, method: Method, split: int) -> list[float]:
    places = table.groupby([name for name in table if name not in ("time", "v")]).ngroup()
    is_held = np.random.default_rng(split).random(places.max() + 1)[places] < _SHARE
    truth = table.v[is_held].to_numpy()
    started = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        mean, lower, upper = method(table[~is_held], table[is_held].assign(v=np.nan))
    covered = np.nan if np.isnan(lower).any() else np.mean((lower <= truth) & (truth <= upper))
    return [np.sqrt(np.mean((mean - truth) ** 2)), covered, time.perf_counter() - started]


def beside_peers(name: str, folder: Path, splits: int) -> Iterator[dict]:
    table = _load(name, folder)
    ours = None
    for label, method in _methods(name).items():
        errors, covered, seconds = np.transpose([_scores(table, method, n) for n in range(splits)])
        ours = errors if ours is None else ours
        ratios = 100 * np.log(errors / ours)
        yield {
            "data": name,
            "method": label,
            "RMSE": errors.mean(),
            "over ours, %": f"{ratios.mean():+.1f} ± {ratios.std(ddof=1) / splits**0.5:.1f}",
            "coverage": "" if np.isnan(covered).any() else covered.mean(),
            "seconds": seconds.mean(),
        }


def growth(counts: tuple[int, ...]) -> Iterator[dict]:
    """Whole processes, on readings of which a tenth are missing."""
    for count in counts:
        rng = np.random.default_rng(0)
        points = rng.uniform(size=(count, 2))
        waves = np.cos(points @ rng.normal(0, 30, (2, 20)) + rng.uniform(0, 7, 20)).sum(1)
        values = np.where(rng.random(count) < 0.1, np.nan, waves + 0.1 * rng.normal(size=count))
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "points.csv")
            pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "v": values}).to_csv(
                path, index=False
            )
            run = run_python(["-m", "golfjax", "fill", path, "-o", "out.nc"])
        yield {"points": count, "seconds": run.seconds, "peak GB": run.gigabytes}


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--sets", nargs="*", choices=_SETS, default=list(_SETS))
    options.add_argument("--splits", type=int, default=4)
    options.add_argument("--growth", action="store_true", help="also time ten times the points")
    given = options.parse_args()
    for name in given.sets:
        print_table(beside_peers(name, given.data, given.splits))
    if given.growth:
        print_table(growth((500, 5000) if given.quick else (50_000, 500_000)))


if __name__ == "__main__":
    main()
