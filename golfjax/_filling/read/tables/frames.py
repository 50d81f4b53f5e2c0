"""pandas objects, and Parquet files, as the same table in a text file would be read."""

import dataclasses
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from ...memory import check_cells, check_memory, memory_needed
from ...names import names_date
from ...notes import Notes
from ...options import Options
from .cells import Row, check_columns, clean, decimal_mark, is_number
from .columns import Column, Spelling, Table, with_names
from .long_table import MOST_CELLS, read_long_table
from .origin import Origin


def _as_instants(values: pd.Series | pd.Index) -> pd.Index:
    index = pd.Index(values)
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    return pd.DatetimeIndex(index) if index.dtype.kind == "M" else index


def _floats(values: pd.Series | pd.Index) -> np.ndarray:
    is_single = values.dtype.kind == "f" and values.dtype.itemsize <= 4
    return values.to_numpy(np.float32 if is_single else float, na_value=np.nan)


def _as_text(value: object) -> str:
    return clean(value.decode(errors="replace") if isinstance(value, bytes) else str(value))


def _column(name: str, values: pd.Series | pd.Index, options: Options) -> Column:
    lines = range(2, len(values) + 2)  # as under a header
    if values.dtype.kind == "f":
        return Column.of(name, _floats(values), lines, Spelling(".", options.date_format))
    values = _as_instants(values)
    if values.dtype.kind == "M" and getattr(values, "tz", None) is None:
        return Column.of(name, values.to_numpy(), lines, Spelling())
    try:
        codes, distinct = pd.factorize(values, use_na_sentinel=False)
    except (TypeError, NotImplementedError):  # lists and the like
        codes, distinct = pd.factorize(values.map(str))
    texts = [
        "" if is_absent else _as_text(value)
        for value, is_absent in zip(distinct, pd.isna(distinct), strict=True)
    ]
    is_text = pd.api.types.infer_dtype(distinct) == "string"
    decimal = (options.decimal or decimal_mark([Row(0, texts)], ",")) if is_text else "."
    spelling = Spelling(decimal, None if values.dtype.kind == "M" else options.date_format)
    same, distinct = pd.factorize(np.array(texts, object))
    return Column(name, distinct, same[codes], lines, spelling)


def _label(name: object) -> str:
    parts = name if isinstance(name, tuple) else (name,)
    return "_".join(str(part) for part in parts if part not in (None, ""))


def frame_columns(frame: pd.DataFrame, options: Options) -> Table:
    check_columns(frame.shape[1])
    if frame.empty:
        raise ValueError(f"The table has shape {frame.shape}, so there is nothing to fill.")
    levels = map(frame.index.get_level_values, range(frame.index.nlevels))
    indexes = [_column(_label(level.name), level, options) for level in levels]
    columns = [
        dataclasses.replace(_column(_label(name), values, options), place=place)
        for place, (name, values) in enumerate(frame.items())
    ]
    return with_names([*(dataclasses.replace(own, is_index=True) for own in indexes), *columns])


def _is_matrix(frame: pd.DataFrame, options: Options) -> bool:
    """Its columns are positions or dates, and not the names of variables."""
    if options.layout or options.dims or options.sites:
        return options.layout in ("matrix", "labelled")
    labels = frame.columns
    are_positions = labels.dtype.kind in "fiuM" or all(is_number(str(own)) for own in labels)
    are_numbers = all(dtype.kind in "fiub" for dtype in frame.dtypes)
    is_asked = options.var not in (None, "data", ["data"])
    return are_positions and are_numbers and frame.index.nlevels == 1 and not is_asked


def _as_array(data: pd.Series | pd.DataFrame, name: str) -> xr.Dataset:
    values = _floats(data) if data.ndim == 1 else np.stack([_floats(v) for _, v in data.items()], 1)
    coords = []
    has_zone = any(getattr(axis, "tz", None) for axis in data.axes)
    for number, axis in enumerate(data.axes):
        labels = _as_instants(axis)
        labels = labels.tz_convert(None) if getattr(labels, "tz", None) else labels
        coords.append((f"dim_{number}" if axis.name is None else str(axis.name), labels.to_numpy()))
    dataset = xr.DataArray(values, coords).to_dataset(name=name)
    dataset.encoding |= {"is_series": True, "has_zone": has_zone}
    return dataset


def _as_table(frame: pd.DataFrame, options: Options, notes: Notes) -> xr.Dataset:
    dataset = read_long_table(frame_columns(frame, options), options, notes)
    dataset.encoding["origin"] = Origin(frame, dataset.encoding.pop("slots"))
    return dataset


def read_frame(data: pd.Series | pd.DataFrame, options: Options, notes: Notes) -> xr.Dataset:
    if isinstance(data, pd.Series):
        name = _label(data.name) or "data"
        index = data.index
        if index.dtype.kind in "fiu" and data.dtype.kind in "fiub" and not names_date(index.name):
            return _as_array(data, name)
        return _as_table(data.to_frame(name), options, notes)
    if data.size and _is_matrix(data, options):
        if data.shape[1] == 1 and options.layout is None:  # an unnamed Series, once it is stored
            return read_frame(data.iloc[:, 0].rename(None), options, notes)
        return _as_array(data, "data")
    return _as_table(data, options, notes)


def from_arrow(data: object) -> pd.DataFrame:
    """Any data frame with Arrow's interchange, such as one of Polars."""
    try:
        import pyarrow
    except ImportError as error:
        raise ImportError("This data frame needs an extra: install golfjax[parquet].") from error
    return pyarrow.table(data).to_pandas()


def open_parquet(path: Path, options: Options) -> pd.DataFrame:
    try:
        from pyarrow import dataset
    except ImportError as error:
        raise ImportError("Parquet needs an extra: install golfjax[parquet].") from error
    try:
        # A folder's parts are one table, with a column for each KEY=VALUE in their paths.
        about = dataset.dataset(path, partitioning="hive")
        sizes = {"rows": about.count_rows(), "columns": len(about.schema)}
        check_columns(sizes["columns"])
        check_cells(list(sizes.values()), MOST_CELLS, "Save a part of the table")
        check_memory(sizes, memory_needed(sizes, {}), options.max_memory, "Save a part of it")
        return pd.read_parquet(path)
    except (MemoryError, PermissionError):
        raise
    except Exception as error:  # pyarrow has its own kinds
        raise ValueError(
            f"{path} cannot be read: it is truncated or damaged ({error}). Get a complete copy."
        ) from error
