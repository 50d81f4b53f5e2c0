"""Loading any part of the input, and reading it as the whole would be read."""

import contextlib
import dataclasses
import os
import threading
from collections.abc import Mapping, Sequence
from typing import Any

import dask
import distributed
import numpy as np
import pandas as pd
import xarray as xr

from .. import phrases
from ..interpret.axes import as_slices
from ..interpret.companions import aligned, covariate_fields
from ..interpret.measurements import Meaning, loaded, measure, wants_observed_sites
from ..interpret.observations import Opened, named_variables
from ..interpret.quantity import Quantity
from ..interpret.reach import time_dim
from ..interpret.variables import find
from ..notes import Notes
from ..options import Options
from .dimensions import (
    Block,
    Dimension,
    Index,
    Slice,
    block_edges,
    crossing,
    describe_dimensions,
    slice_of,
)

# Readers of files change the warning filters, which all threads share.
_READING = threading.Lock()
_BYTES_FOR_EVERY_WORKER = 2**23


@dataclasses.dataclass(frozen=True)
class Reader:
    """Every mask, covariate and error that the `options` name is a variable of the `dataset`.

    `seen` has a bit for each site of each variable, by the key of a column of blocks along the
    dimension `time`. Cells that are `hidden` in a block count as gaps, and are all that is wanted.
    """

    dataset: xr.Dataset
    names: list[str]
    sites: xr.Dataset | None
    options: Options
    dimensions: list[Dimension]
    along: str | None
    time: int | None
    keeps_seen_sites: bool
    meanings: Mapping[Slice, dict[str, Meaning]] = dataclasses.field(default_factory=dict)
    seen: Mapping[tuple[int, ...], np.ndarray] = dataclasses.field(default_factory=dict)
    hidden: Sequence[tuple[Block, np.ndarray]] = ()

    @property
    def dims(self) -> list[str]:
        return [dimension.dim for dimension in self.dimensions]

    def entries(self, block: Block) -> list[Index]:
        return [np.arange(span.start, span.stop) for span in block]

    def column(self, block: Block) -> tuple[int, ...]:
        return tuple(span.start for i, span in enumerate(block) if i != self.time)

    def load(self, entries: Sequence[Index]) -> xr.Dataset:
        part = self.dataset.isel(as_slices(dict(zip(self.dims, entries, strict=True))))
        if dask.is_dask_collection(part) and (futures := distributed.futures_of(part)):
            with _cluster(futures[0]) as client:
                part = client.compute(part).result()
        with _READING:
            return loaded(part, scheduler="synchronous")

    def corner_of_files(self) -> xr.Dataset:
        """One cell of whatever a worker must read for itself."""
        resident = [name for name, own in self.dataset.variables.items() if _is_resident(own)]
        return self.dataset.drop_vars(resident).isel(
            dict.fromkeys(self.dims, slice(1)), missing_dims="ignore"
        )

    def spread_over(self, client: distributed.Client) -> "Reader":
        """What is in memory goes to the workers in blocks, and not whole to each."""
        edges = zip(self.dims, block_edges(self.dimensions), strict=True)
        chunks = {dim: tuple(np.diff(own).tolist()) for dim, own in edges}
        dataset = self.dataset.copy()
        for name, variable in self.dataset.variables.items():
            is_large = variable.nbytes > _BYTES_FOR_EVERY_WORKER and name not in dataset.indexes
            if is_large and _is_resident(variable) and not distributed.futures_of(variable):
                blocks = variable.chunk({dim: chunks[str(dim)] for dim in variable.dims})
                dataset.variables[name].data = client.persist(blocks.data)
        return dataclasses.replace(self, dataset=dataset)

    def _hidden_among(self, entries: Sequence[Index]) -> np.ndarray:
        hidden = np.zeros((len(self.names), *map(len, entries)), bool)
        for block, cells in self.hidden:
            pairs = list(zip(entries, block, strict=True))
            inside = [np.flatnonzero((s.start <= own) & (own < s.stop)) for own, s in pairs]
            theirs = [own[at] - s.start for (own, s), at in zip(pairs, inside, strict=True)]
            hidden[crossing(inside)] |= cells[crossing(theirs)]
        return hidden

    def _measure(
        self, part: xr.Dataset, entries: Sequence[Index], options: Options, notes: Notes
    ) -> list[Quantity]:
        meanings = self.meanings[
            slice_of(self.dimensions, tuple(slice(e[0], None) for e in entries))
        ]
        arrays = (part[name].transpose(*self.dims) for name in self.names)
        return [measure(part, {}, a, options, notes, meanings[str(a.name)]) for a in arrays]

    def _within_reach(self, block: Block) -> list[np.ndarray]:
        """A gap's length may show only beyond the block."""
        limits = [limit.longest for limit in phrases.gap_limits(self.options.max_gap)]
        wider = []
        for dimension, span in zip(self.dimensions, block, strict=True):
            lengths = [
                n.total_seconds() / dimension.unit if isinstance(n, pd.Timedelta) else n
                for n in limits
            ]
            margin = dimension.is_in_order * (2 * int(max(lengths)) + 2)
            wider.append(
                slice(max(span.start - margin, 0), min(span.stop + margin, len(dimension.places)))
            )
        entries = self.entries(tuple(wider))
        inner = tuple(
            slice(s.start - w.start, s.stop - w.start) for s, w in zip(block, wider, strict=True)
        )
        periodic = [dimension.dim for dimension in self.dimensions if dimension.periodic]
        options = dataclasses.replace(self.options, periodic=periodic)
        return [q.keep[inner] for q in self._measure(self.load(entries), entries, options, Notes())]

    def block(self, block: Block, notes: Notes | None = None) -> list[Quantity]:
        """With the cells to keep, in the user's order."""
        entries = self.entries(block)
        notes = notes or Notes()
        part = self.load(entries)
        nearby = dataclasses.replace(self.options, max_gap=None)
        quantities = self._measure(part, entries, nearby, notes)
        keep = np.array([quantity.keep for quantity in quantities])
        if self.options.max_gap is not None:
            keep &= self._within_reach(block)
        if self.keeps_seen_sites:
            seen = np.array([quantity.array.notnull() for quantity in quantities])
            sites = seen.any(1 + (self.time or 0), keepdims=True)
            if self.seen:
                bits = np.unpackbits(self.seen[self.column(block)], count=sites.size)
                sites = bits.reshape(sites.shape) > 0
            keep &= sites
        for name, field in self._covariates(part, quantities[0].array).items():
            if np.isnan(field[keep.any(0)]).any():
                raise ValueError(
                    f"The covariate {name!r} has gaps, which tiles do not take. Fill it first, "
                    "mask those cells, or pass --tile 0."
                )
        if self.hidden:
            hidden = self._hidden_among(entries)
            keep &= hidden | [quantity.array.notnull().values for quantity in quantities]
            quantities = list(map(Quantity.without, quantities, hidden))
        return [dataclasses.replace(q, keep=own) for q, own in zip(quantities, keep, strict=True)]

    def _covariates(self, part: xr.Dataset, array: xr.DataArray) -> dict[str, np.ndarray]:
        return covariate_fields(part, {}, array, self.options.covariate, self.options, Notes())

    def window(self, cells: Sequence[Index]) -> tuple[list[Quantity], dict[str, np.ndarray]]:
        """The quantities and covariates in order of position, with every cell kept."""
        entries = [
            dimension.entries(own) for dimension, own in zip(self.dimensions, cells, strict=True)
        ]
        # A window may run across the seam of a periodic dimension, where the coordinates jump.
        wrapping = {dimension.dim for dimension in self.dimensions if dimension.periodic}
        part = self.load(entries)
        part = part.drop_vars(
            [k for k, c in part.coords.items() if c.dims and set(c.dims) <= wrapping]
        )
        nearby = dataclasses.replace(self.options, max_gap=None)
        quantities = self._measure(part, entries, nearby, Notes())
        if self.hidden:
            quantities = list(map(Quantity.without, quantities, self._hidden_among(entries)))
        array = quantities[0].array
        everywhere = np.ones(quantities[0].keep.shape, bool)
        covariates = self._covariates(part, array)
        return [dataclasses.replace(q, keep=everywhere) for q in quantities], covariates


def _is_resident(variable: xr.Variable) -> bool:
    """Whether its values are in memory, if only as the chunks in a Dask graph."""
    if variable.chunks is None:
        return bool(variable._in_memory)  # noqa: SLF001
    layers = variable.data.dask.layers.values()
    tasks = (task for layer in layers if layer.is_materialized() for task in layer.values())
    values = (getattr(task, "value", task) for task in tasks)
    return any(isinstance(value, np.ndarray | distributed.Future) for value in values)


def _cluster(future: distributed.Future) -> contextlib.AbstractContextManager[distributed.Client]:
    """A task that waits for others must give up its worker's thread."""
    try:
        distributed.get_worker()
    except ValueError:
        return contextlib.nullcontext(future.client)
    return distributed.worker_client()


def open_reader(opened: Opened, options: Options) -> Reader:
    dataset = opened.dataset
    array = opened.arrays[0]
    dataset = dataset[named_variables(dataset, opened.names, options)]

    def adopt(given: Any, role: str) -> Any:
        if given is None or isinstance(given, float):
            return given
        if isinstance(given, str) and (found := find(opened.dataset, given)):
            return found
        companion = aligned(opened.dataset, opened.files, array, given, role)
        name = os.path.basename(str(companion.name or role.lstrip("-")))
        while name in dataset.variables:
            name += "'"
        dataset[name] = companion.variable
        return name

    keeps_seen_sites = wants_observed_sites(opened.dataset, opened.files, options)
    errors = phrases.by_name(options.error).items()
    named: dict[str, Any] = {
        "mask": None if keeps_seen_sites else adopt(options.mask, "--mask"),
        "covariate": [adopt(given, "--covariate") for given in opened.covariates],
        "error": {name: adopt(phrases.error(given), "--error") for name, given in errors},
    }
    dimensions, along = describe_dimensions(opened, options)
    time = next((i for i, dimension in enumerate(dimensions) if dimension.kind == "steps"), None)
    time = array.get_axis_num(time_dim(array, options)) if keeps_seen_sites else time
    options = dataclasses.replace(options, **named)
    used = named_variables(dataset, opened.names, options)
    unused = [k for k, c in dataset.coords.items() if c.ndim > 1 and k not in used]
    return Reader(
        dataset=dataset.drop_vars(unused),
        names=opened.names,
        sites=opened.sites,
        options=options,
        dimensions=dimensions,
        along=along,
        time=time,
        keeps_seen_sites=keeps_seen_sites,
    )
