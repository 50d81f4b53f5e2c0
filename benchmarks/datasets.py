"""Real or published data sets, each as NAME.nc and its held-out cells as NAME_truth.nc.

Missing ones are rebuilt from public sources, each at a pinned commit.
"""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.io import loadmat
from scipy.ndimage import gaussian_filter

from .common import parser
from .sources import fetch

VARIABLES = {
    "heaton": "temperature",
    "heaton_flipped": "temperature",
    "heaton_simulated": "temperature",
    "noaa": "anomaly",
    "alboran": "SST",
    "petersburg": "lst",
    "madrid": "lst",
    "ndvi": "ndvi",
    "wind": "v",
    "hourly": "t2m",
    "aqi36": "pm25",
    "metro_random": "arrivals",
    "metro_days": "arrivals",
    "transformer": "load",
    "motorway": "speed",
    "taxi": "passengers",
    "harbour": "water_level",
    "ozone": "ozone",
    "radar": "reflectivity",
}
PAPER_SETTINGS = {
    "heaton": {"along": "lon", "loading_kernel": "matern12", "rank": 0.5, "trend": "constant"},
    "noaa": {"along": "time", "loading_kernel": "matern52", "rank": 0.75, "trend": "linear"},
}


def _read_r(path: Path) -> dict:
    import rdata

    with warnings.catch_warnings(action="ignore"):
        return (rdata.read_rds if path.suffix == ".rds" else rdata.read_rda)(path)


def _heaton(name: str, path: Path) -> tuple[xr.Dataset, np.ndarray]:
    [table] = _read_r(path).values()
    lon, lat, training, full = (
        table[c].to_numpy(float).reshape(300, 500) for c in ("Lon", "Lat", "MaskTemp", "TrueTemp")
    )
    field = xr.DataArray(full, {"lat": lat[:, 0], "lon": lon[0]}, attrs={"units": "degC"})
    return field.to_dataset(name="temperature"), np.isnan(training)[
        :: -1 if "flipped" in name else 1
    ]


def _noaa(_: str, path: Path) -> tuple[xr.Dataset, np.ndarray]:
    source = _read_r(path)
    months = np.arange("1999-01", "2019-01", dtype="M8[M]").astype("M8[ns]")
    coords = {"time": months, "lat": np.unique(source["lat"]), "lon": np.unique(source["lon"])}
    field = xr.DataArray(
        np.asarray(source["temperature"]).T.reshape(240, 36, 72), coords, attrs={"units": "K"}
    )
    field = field.sel(lat=slice(-62.5, 72.5), lon=slice(182.5, 357.5))
    observed, hidden = np.flatnonzero(field.notnull()), np.zeros(field.shape, bool)
    hidden.flat[np.random.default_rng(0).permutation(observed)[: len(observed) // 2]] = True
    return field.to_dataset(name="anomaly"), hidden


def _alboran(_: str, path: Path) -> tuple[xr.Dataset, np.ndarray]:
    source = xr.load_dataset(path).drop_encoding().drop_attrs()
    sea = source["mask"] == 1
    field = source.SST.where(sea).assign_attrs(units="degC")
    hidden = np.zeros(field.shape, bool)
    hidden[[0, 1, 3]] = field.isnull()[[2, 5, 4]]
    return xr.Dataset({"SST": field, "mask": sea.astype(np.int8)}), hidden


def _ssgp(name: str, path: Path) -> tuple[xr.Dataset, np.ndarray]:
    """A file for each day. Its gaps are negative, and the day to fill has a folder of its own."""
    [gappy] = path.glob(f"inputs/*_{50 if name == 'madrid' else 52}_percent.npy")
    day = gappy.name.partition("_")[0]
    [actual] = path.glob("actual_matrix/*.npy")
    files = {file.stem: file for file in path.glob("training_sample/*.npy")} | {day: actual}
    days = sorted(files)
    field = xr.DataArray(
        [np.load(files[stem]) for stem in days], {"time": pd.to_datetime(days)}, ("time", "y", "x")
    )
    hidden = np.zeros(field.shape, bool)
    hidden[days.index(day)] = ~(np.load(gappy) > 0)
    return field.where(field > 0).to_dataset(name="lst"), hidden


def _ndvi(_: str, path: Path) -> tuple[xr.Dataset, np.ndarray]:
    source = _read_r(path)
    full, masked = (
        np.asarray(source[key], float).transpose(3, 2, 1, 0).reshape(48, 100, 100)
        for key in ("data_array", "data_array_masked30")
    )
    stamps = [f"{year}{day}" for year in range(2004, 2010) for day in range(145, 258, 16)]
    field = xr.DataArray(full, {"time": pd.to_datetime(stamps, format="%Y%j")}, ("time", "y", "x"))
    return field.to_dataset(name="ndvi"), np.isnan(masked)


def _reanalysis(name: str, path: Path) -> tuple[xr.Dataset, np.ndarray]:
    """Under smooth synthetic clouds."""
    with xr.open_dataset(path, **{"indexpath": ""} if name == "hourly" else {}) as source:
        part = (
            {"month": 7, "level": 200}
            if name == "wind"
            else {"time": slice("2019-03-23", "2019-03-29")}
        )
        field = source[VARIABLES[name]].sel(part).reset_coords(drop=True).drop_encoding().load()
    noise = np.random.default_rng(2).normal(size=field.shape)
    clouds = gaussian_filter(noise, 8 if name == "wind" else (3, 4, 4))
    field.attrs = {"units": field.units}
    return field.to_dataset(), clouds > np.quantile(clouds, 0.7)


def _aqi36(_: str, path: Path) -> tuple[xr.Dataset, np.ndarray]:
    full, masked = (
        pd.read_csv(path / f"pm25_{kind}.txt", index_col=0, parse_dates=True)
        for kind in ("ground", "missing")
    )
    places = pd.read_csv(path / "pm25_latlng.txt")
    field = xr.DataArray(full.values, {"time": full.index.values, "station": list(full)})
    field = field.assign_coords(lat=("station", places.latitude), lon=("station", places.longitude))
    is_tested = full.index.month.isin([3, 6, 9, 12])[:, None]
    return field.assign_attrs(units="ug m-3").to_dataset(
        name="pm25"
    ), masked.isna().values & is_tested


def _metro(name: str, path: Path) -> tuple[xr.Dataset, np.ndarray]:
    """Zeros count as gaps, as they do in transdim."""
    counts = loadmat(path)["tensor"].astype(float)
    chances = np.random.RandomState(1000).rand(80, 25, 108 if name == "metro_random" else 1)
    hidden = np.broadcast_to(chances <= 0.3, counts.shape).reshape(80, -1).T
    coords = {"time": np.arange(2700), "station": [f"s{i:02}" for i in range(80)]}
    field = xr.DataArray(counts.reshape(80, -1).T, coords)
    return field.where(field > 0).to_dataset(name="arrivals"), hidden


def _runs(shape: tuple[int, ...], lengths: np.ndarray) -> np.ndarray:
    """Runs of these lengths at random places, drawn anew for each series."""
    rng, hidden = np.random.default_rng(0), np.zeros(shape, bool)
    for series in hidden.reshape(len(hidden), -1).T:
        for length in lengths.astype(int):
            series[rng.integers(len(series) - length) :][:length] = True
    return hidden


def _transformer(_: str, path: Path) -> tuple[xr.Dataset, np.ndarray]:
    table = pd.read_csv(path, index_col=0, parse_dates=True)
    coords = {"time": table.index.values, "station": list(table)}
    field = xr.DataArray(((table - table.mean()) / table.std()).values, coords)
    return field.to_dataset(name="load"), _runs(field.shape, np.full(335, 36))


def _motorway(_: str, path: Path) -> tuple[xr.Dataset, np.ndarray]:
    """Seen along the tracks of a few vehicles, which all take one step for each four cells."""
    speeds = xr.DataArray(loadmat(path)["full"].T.astype(float), dims=("time", "x"))
    steps, cells = np.indices(speeds.shape)
    entries = np.random.default_rng(0).choice(np.arange(-25, len(speeds)), 27, replace=False)
    return speeds.to_dataset(name="speed"), ~np.isin(steps - cells // 4, entries)


def _taxi(_: str, path: Path) -> tuple[xr.Dataset, np.ndarray]:
    table = pd.read_csv(path, index_col=0, parse_dates=True, nrows=4032)
    field = xr.DataArray(table.values[:, 0], {"time": table.index.values})
    return field.to_dataset(name="passengers"), _runs(field.shape, np.geomspace(6, 336, 9))


def _harbour(_: str, path: Path) -> tuple[xr.Dataset, np.ndarray]:
    *_, levels, flags = np.loadtxt(path, max_rows=4400).T
    hours = pd.date_range("1998-01-01", periods=len(levels), freq="h")
    field = xr.DataArray(np.where(flags == 0, levels, np.nan), {"time": hours})
    return field.to_dataset(name="water_level"), _runs(field.shape, np.geomspace(6, 240, 9))


_GOLF, _SSGP = "UncertaintyQuantification/GOLF", "Dreamlone/SSGP-toolbox"
_IMAGES = "real_applications/Heaton_temperature/Data_Heaton"
_NOAA = "real_applications/NOAA_temperature/NOAA_gridded_temperature"
_METRO = _metro, "xinychen/transdim", "datasets/Hangzhou-data-set/tensor.mat"
_RECIPES = {
    "heaton": (_heaton, _GOLF, f"{_IMAGES}/AllSatelliteTemps.RData"),
    "heaton_flipped": (_heaton, _GOLF, f"{_IMAGES}/AllSatelliteTemps.RData"),
    "heaton_simulated": (_heaton, _GOLF, f"{_IMAGES}/AllSimulatedTemps.RData"),
    "noaa": (_noaa, _GOLF, f"{_NOAA}/NOAA_gridded_data_1999_2018_GOLF.rds"),
    "alboran": (_alboran, "aida-alvera/DINEOF", "SmallExample/alboranSST_small.nc"),
    "petersburg": (_ssgp, _SSGP, "Comparison/StPetersburg"),
    "madrid": (_ssgp, _SSGP, "Comparison/Madrid"),
    "ndvi": (_ndvi, "florafauna/gapfill", "tests-local/maskstudy.rda"),
    "wind": (_reanalysis, "pydata/xarray-data", "eraint_uvz.nc"),
    "hourly": (_reanalysis, "pydata/xarray-data", "era5-2mt-2019-03-uk.grib"),
    "aqi36": (_aqi36, "LMZZML/PriSTI", "data/pm25/SampleData"),
    "metro_random": _METRO,
    "metro_days": _METRO,
    "transformer": (_transformer, "zhouhaoyi/ETDataset", "ETT-small/ETTh1.csv"),
    "motorway": (_motorway, "Lucky-Fan/GP_TSE", "data/HighD/mat/highD_full.mat"),
    "taxi": (_taxi, "unit8co/darts", "datasets/taxi_new_york_passengers.csv"),
    "harbour": (_harbour, "wesleybowman/UTide", "notebooks/can1998.dtf"),
}
# The observed and the held-out cells of the sets that the documented scores are of.
# The last four recipes have no entry: their masks are like the documented ones, but not the same.
_COUNTS = {
    "heaton": (105_569, 42_740),
    "heaton_flipped": (104_616, 43_693),
    "heaton_simulated": (105_569, 44_431),
    "noaa": (115_399, 115_399),
    "alboran": (98_528, 22_696),
    "petersburg": (87_019, 3_569),
    "madrid": (234_923, 4_853),
    "ndvi": (332_173, 90_045),
    "wind": (80_976, 34_704),
    "hourly": (190_159, 81_497),
    "aqi36": (253_119, 20_434),
    "metro_random": (147_075, 62_688),
    "metro_days": (146_115, 63_648),
}


def prepare(name: str, folder: Path) -> Path:
    """The path of the input file, which is built if the folder lacks it."""
    path, variable = folder / f"{name}.nc", VARIABLES[name]
    if path.exists():
        return path
    if name not in _RECIPES:
        raise FileNotFoundError(f"{name} has no recipe, and {path} does not exist.")
    build, repository, source = _RECIPES[name]
    dataset, hidden = build(name, fetch(repository, source, folder))
    field = dataset[variable].astype(np.float32)
    counts = tuple(int(field.where(cells).count()) for cells in (~hidden, hidden))
    if counts != _COUNTS.get(name, counts):
        raise ValueError(f"{name} has {counts} observed and held-out cells, not {_COUNTS[name]}.")
    field.where(hidden).to_netcdf(folder / f"{name}_truth.nc")
    dataset.assign({variable: field.where(~hidden)}).to_netcdf(path)
    return path


def load(name: str, folder: Path, quick: bool = False) -> tuple[xr.Dataset, np.ndarray]:
    """The input and the held-out values. Quick runs get every few cells of both."""
    data = xr.load_dataset(prepare(name, folder))
    truth = xr.load_dataset(folder / f"{name}_truth.nc")[VARIABLES[name]]
    if quick:
        thinned = {dim: slice(None, None, max(1, size // 24)) for dim, size in truth.sizes.items()}
        data, truth = data.isel(thinned), truth.isel(thinned)
    return data, truth.values


def enlarged(name: str, folder: Path, sizes: dict[str, int]) -> tuple[xr.Dataset, np.ndarray]:
    """Mirror images side by side, so that the texture and the gaps are the original's."""
    data, truth = load(name, folder)
    padding = {dim: (0, size - data.sizes[dim]) for dim, size in sizes.items()}
    both = data.assign(truth=(data[VARIABLES[name]].dims, truth)).drop_vars(list(sizes))
    both = both.pad(padding, mode="symmetric")
    return both.drop_vars("truth"), both.truth.values


def paper_options(name: str) -> dict:
    """Gu and Li's settings, or the nearest that suit a data set they did not use."""
    if name.startswith("heaton") or name == "noaa":
        return {"model": "independent", "kernel": "matern12"} | PAPER_SETTINGS[
            name.partition("_")[0]
        ]
    # These have sites that are never seen, which rules out a trend per site.
    return {"model": "independent", "kernel": "matern12", "loading_kernel": "matern12", "rank": 0.5}


if __name__ == "__main__":
    data_folder = parser(__doc__).parse_args().data
    for data_name in VARIABLES:
        try:
            print(prepare(data_name, data_folder))
        except FileNotFoundError as error:
            print(error)
