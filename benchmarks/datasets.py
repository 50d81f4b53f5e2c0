"""Six real or published data sets, each as NAME.nc and its held-out cells as NAME_truth.nc.

Missing ones are rebuilt from public sources, fetched by pinned address and checksum.
"""

import warnings
from pathlib import Path

import numpy as np
import xarray as xr

from .common import parser

VARIABLES = {
    "heaton": "temperature",
    "heaton_flipped": "temperature",
    "heaton_simulated": "temperature",
    "noaa": "anomaly",
    "alboran": "SST",
    "petersburg": "lst",
}
PAPER_SETTINGS = {
    "heaton": {"along": "lon", "loading_kernel": "matern12", "rank": 0.5, "trend": "constant"},
    "noaa": {"along": "time", "loading_kernel": "matern52", "rank": 0.75, "trend": "linear"},
}

_GITHUB = "https://raw.githubusercontent.com"
_GOLF = f"{_GITHUB}/UncertaintyQuantification/GOLF/3fceb83e1bfb0457173c37b46258c019101fd3e4"
_DINEOF = f"{_GITHUB}/aida-alvera/DINEOF/b702649b3fc574ecc112589bd83c9419e9f9f7f4"
_SOURCES = {
    "heaton": (
        f"{_GOLF}/real_applications/Heaton_temperature/Data_Heaton/AllSatelliteTemps.RData",
        "876bb415454e39d164f7cedd066a73d9ee787267bf7f7b2a8caecf061f8f30c5",
    ),
    "heaton_simulated": (
        f"{_GOLF}/real_applications/Heaton_temperature/Data_Heaton/AllSimulatedTemps.RData",
        "990d79a0b2fff68dc303c624f4eb220839eccb3091e3b4d25bc2783134c8fc92",
    ),
    "noaa": (
        f"{_GOLF}/real_applications/NOAA_temperature/NOAA_gridded_temperature/"
        "NOAA_gridded_data_1999_2018_GOLF.rds",
        "551aed046b74d922ac87d33c411b99115b155e8a09443ee35a1f2062d08dc5f9",
    ),
    "alboran": (
        f"{_DINEOF}/SmallExample/alboranSST_small.nc",
        "d1ccbab330642e47c9c23df046333ce2df2eb30c346acc4d3b806047ddc29e3b",
    ),
}


def _source(name: str, folder: Path) -> str:
    import pooch

    address, checksum = _SOURCES[name.removesuffix("_flipped")]
    return pooch.retrieve(address, checksum, address.rpartition("/")[2], folder / "sources")


def _read_r(path: str) -> dict:
    import rdata

    with warnings.catch_warnings(action="ignore"):
        return (rdata.read_rds if path.endswith(".rds") else rdata.read_rda)(path)


def _heaton(name: str, path: str) -> tuple[xr.Dataset, np.ndarray]:
    [table] = _read_r(path).values()
    lon, lat, training, full = (
        table[c].to_numpy(float).reshape(300, 500) for c in ("Lon", "Lat", "MaskTemp", "TrueTemp")
    )
    field = xr.DataArray(full, {"lat": lat[:, 0], "lon": lon[0]}, attrs={"units": "degC"})
    return field.to_dataset(name="temperature"), np.isnan(training)[
        :: -1 if "flipped" in name else 1
    ]


def _noaa(_: str, path: str) -> tuple[xr.Dataset, np.ndarray]:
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


def _alboran(_: str, path: str) -> tuple[xr.Dataset, np.ndarray]:
    source = xr.load_dataset(path).drop_encoding().drop_attrs()
    sea = source["mask"] == 1
    field = source.SST.where(sea).assign_attrs(units="degC")
    hidden = np.zeros(field.shape, bool)
    hidden[[0, 1, 3]] = field.isnull()[[2, 5, 4]]
    return xr.Dataset({"SST": field, "mask": sea.astype(np.int8)}), hidden


def prepare(name: str, folder: Path) -> Path:
    """The path of the input file, which is built if the folder lacks it."""
    path, variable = folder / f"{name}.nc", VARIABLES[name]
    if path.exists():
        return path
    if name == "petersburg":
        raise FileNotFoundError(
            f"{path} has no pinned source. docs/accuracy.md says how it is made."
        )
    build = {"noaa": _noaa, "alboran": _alboran}.get(name, _heaton)
    dataset, hidden = build(name, _source(name, folder))
    field = dataset[variable].astype(np.float32)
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
