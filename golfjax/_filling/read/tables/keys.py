"""Which columns of a long table are coordinates, and which of those only describe another."""

from collections.abc import Collection, Iterable, Mapping, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Int

from ...names import LEVEL_NAMES, TIME_NAMES, X_NAMES, Y_NAMES, bare, names_station
from ...notes import Notes
from ...timeline.rounding import without_jitter
from .columns import Column, Table, names_coordinate, numbered

Codes = Int[np.ndarray, " rows"]

_REPEATS_OF_GAPPY_KEY = 4
_CELLS_PER_POINT = 30
_SMALL_GRID = 10_000


def combined(columns: Iterable[np.ndarray], rows: int) -> Codes:
    """A number from 0 up for each combination of values."""
    codes = np.zeros(rows, int)
    for column in columns:
        own, distinct = numbered(column)
        codes = numbered(codes * len(distinct) + own)[0] if codes.any() else own
    return codes


def _tell_rows_apart(columns: Sequence[np.ndarray]) -> bool:
    return bool(columns) and combined(columns, len(columns[0])).max() + 1 == len(columns[0])


def _place_names(names: Collection[str]) -> list[str]:
    """The x and the y among them, if there are both."""
    pair = [next((n for n in names if bare(n) in usual), "") for usual in (X_NAMES, Y_NAMES)]
    return pair if all(pair) else []


def _time_names(keys: pd.DataFrame) -> list[str]:
    return [name for name in keys if keys[name].dtype.kind == "M" or bare(name) == "time"]


def _describes(keys: pd.DataFrame, name: str, leader: str) -> bool:
    return follows(keys[name].to_numpy(), pd.factorize(keys[leader])[0])


def follows(values: np.ndarray, leader: Codes) -> bool:
    """Whether rows that agree in `leader` agree in their values."""
    return bool(combined([leader, values], len(leader)).max() == leader.max())


def _merit(column: Column, known: Codes, times: np.ndarray | None) -> tuple | None:
    """Of a column as one more coordinate. Most of its labels must meet others at the same cell."""
    rows = len(known)
    if times is not None:
        if column.kind == "text":  # stations need not keep the same seconds
            times = without_jitter(times, combined([known, column.codes], rows), Notes())
        known = combined([known, times], rows)
    finer = combined([known, column.codes], rows)
    before = known.max() + 1
    after = finer.max() + 1
    commonest = len(np.unique(finer[column.codes == np.bincount(column.codes).argmax()]))
    density = after / (before * len(column.distinct))
    if 4 * (after - before) <= after - commonest or (column.kind != "text" and density < 0.25):
        return None
    return after > 0.99 * rows, column.kind == "text", density


def _further_keys(
    chosen: list[str], table: Table, candidates: list[str], clocks: Mapping[str, np.ndarray]
) -> list[str]:
    """Stations and the like, which have no usual name, as long as they tell rows apart."""
    rows = len(next(iter(table.values())).codes)
    time = next((name for name in chosen if name in clocks), None)
    times = clocks.get(time or "")
    found: list[str] = []
    possible = [n for n in candidates if table[n].repeats and table[n].is_complete]
    while possible:
        others = [name for name in chosen + found if name != time]
        known = combined((table[name].codes for name in others), rows)
        is_settled = _tell_rows_apart([known] if times is None else [known, times])
        merits = {
            name: merit
            for name in possible
            if name not in chosen + found and not (is_settled and table[name].kind != "text")
            if (merit := _merit(table[name], known, times))
        }
        if not merits:
            break
        found.append(max(merits, key=merits.__getitem__))
    return found


def _is_ordered(column: Column) -> bool:
    if column.kind != "number" or not column.is_complete or column.repeats:
        return False
    steps = np.diff(column.numbers())
    return bool((steps > 0).all() or (steps < 0).all())


def _could_be_key(column: Column) -> bool:
    """Labels, values that repeat, or steps of an axis in any order."""
    if column.kind != "number":
        return True
    if not column.is_complete:
        return _REPEATS_OF_GAPPY_KEY * len(column.distinct) <= len(column.codes)
    steps = np.diff(np.unique(column.numbers()))
    is_axis = len(column.distinct) == len(column.codes) and steps.mean() < 3 * steps.min()
    return bool(column.repeats or is_axis)


def _places_points(name: str, named: list[str], table: Table) -> bool:
    """With its partner, which orders no series. A point may lack its position."""
    pair = _place_names(named)
    is_pair = name in pair and len(table) > 2
    return is_pair and not any(_is_ordered(table[own]) for own in pair)


def _earns_its_name(
    name: str, named: list[str], table: Table, clocks: Mapping[str, np.ndarray]
) -> bool:
    """A column such as T or LEVEL is a coordinate only if the rows need it, or it places them."""
    column = table[name]
    rows = len(column.codes)
    labels = [n for n in table if n != name and (table[n].kind == "text" or names_station(n))]
    labels = [n for n in labels if table[n].is_complete and (table[n].repeats or n in named)]

    def tell_rows_apart(names: Iterable[str]) -> bool:
        keys = [*clocks.values(), *(table[n].codes for n in names if n not in clocks)]
        return _tell_rows_apart(keys)

    if column.kind == "text":  # a weekday only repeats the date
        return not (clocks and bare(name) in TIME_NAMES)
    if column.kind not in ("number", "missing") or names_station(name):
        return True
    if not column.is_complete:
        if not clocks and _places_points(name, named, table):
            return True
        return not tell_rows_apart(n for n in named + labels if table[n].is_complete)
    places = [n for n in named if bare(n) in X_NAMES | Y_NAMES and table[n].is_complete]
    if not clocks or (name in places and len(places) > 1) or _is_ordered(column):
        return True
    is_fixed = follows(column.codes, combined((table[n].codes for n in labels), rows))
    repeats_date = bare(name) in TIME_NAMES - {"t"}
    return is_fixed or repeats_date or not tell_rows_apart(labels + places * (name not in places))


def coordinate_columns(
    table: Table, clocks: Mapping[str, np.ndarray], asked: Collection[str]
) -> list[str]:
    """Dates, indexes and usual names, and then as many others as tell the rows apart."""
    last = list(table)[-1]
    is_value = not asked and (not names_coordinate(last) or bare(last) in LEVEL_NAMES)
    values = set(asked) or ({last} if is_value and table[last].kind == "number" else set())
    candidates = [name for name in table if name not in values or name in clocks]
    indexes = [n for n in candidates if table[n].is_index and len(table[n].distinct) > 1]
    timed = [n for n in candidates if n in clocks or table[n].counts_days]
    named = [n for n in candidates if n in timed or names_coordinate(n) or n in indexes]
    named = [
        n for n in named if n in timed or n in indexes or _earns_its_name(n, named, table, clocks)
    ]
    numbering = [n for n in candidates if n not in clocks and table[n].is_counter]
    # Row numbers are a coordinate only for want of a better one.
    is_row_number = {n: n == "index" or bare(n) == "id" or n not in named for n in numbering}
    chosen = [name for name in named if not is_row_number.get(name)]
    rest = [name for name in candidates if name not in named and name not in numbering]
    rest = [name for name in rest if not (clocks and names_coordinate(name))]
    if chosen:
        numeric = [name for name in table if table[name].kind == "number" and name not in chosen]
        late = [last] if not asked and last in values and len(numeric) > 1 else []
        chosen += _further_keys(chosen, table, rest + late, clocks)
    elif rest and all(table[name].repeats for name in rest) and _are_key(table, rest):
        chosen = rest
    elif candidates and (numbering or _is_ordered(table[candidates[0]])):
        chosen = (numbering or candidates)[:1]
    else:
        chosen = [name for name in candidates if _could_be_key(table[name])]
        is_whole = all(table[name].is_complete for name in chosen)
        if not chosen or (len(chosen) < len(candidates) and not _are_key(table, chosen)):
            chosen = [] if is_whole or len(chosen) == 1 else chosen
    return sorted(chosen, key={name: place for place, name in enumerate(table)}.__getitem__)


def _are_key(table: Table, names: list[str]) -> bool:
    return _tell_rows_apart([table[name].codes for name in names])


def _scattered_pair(keys: pd.DataFrame) -> list[str]:
    """The x and y columns, if their points share too few rows and columns to be a grid."""
    pair = _place_names(list(keys))
    if not pair:
        return []
    points = len(keys[pair].drop_duplicates())
    sides = keys[pair].nunique()
    is_sparse = points < 3 * sides.min() or 10 * _CELLS_PER_POINT * points < sides.prod()
    return pair if 2 * points <= sides.prod() and is_sparse else []


def are_points(keys: pd.DataFrame) -> bool:
    """Whether the rows are readings at places of their own, which make no grid of stations."""
    pair = _scattered_pair(keys)
    if not pair:
        return False
    others = [name for name in keys if name not in pair]
    times = _time_names(keys[others])
    if not times:
        return bool(keys.duplicated().any()) or _is_vast(keys, pair, others)
    if keys[times[0]].is_unique:  # a track
        return False
    station = station_column(keys)
    if station and all(_describes(keys, name, station) for name in pair):
        return False
    return station is not None or _is_vast(keys, pair, others)


def _is_vast(keys: pd.DataFrame, pair: list[str], others: list[str]) -> bool:
    """Whether their grid would be almost wholly empty."""
    cells = len(keys[pair].drop_duplicates()) * keys[others].nunique().astype(float).prod()
    return bool(cells > max(_CELLS_PER_POINT * len(keys), _SMALL_GRID))


def station_column(keys: pd.DataFrame) -> str | None:
    """By its name, or else as the text beside a time."""
    stations = [name for name in keys if names_station(name)]
    if not stations and any(keys[name].dtype.kind == "M" for name in keys):
        stations = [name for name in keys if keys[name].dtype.kind == "O"]
    return max(stations, key=lambda name: keys[name].nunique(), default=None)


def find_owners(keys: pd.DataFrame, notes: Notes) -> dict[str, str]:
    """For each column that is no dimension of its own, the one that it describes.

    Adds a station column to `keys` if only their positions tell the stations apart.
    """
    times = _time_names(keys)
    owners = {name: times[0] for name in times[1:] if _describes(keys, name, times[0])}
    station = station_column(keys)
    pair = _scattered_pair(keys)
    is_placed = station and all(_describes(keys, name, station) for name in pair)
    if pair and not (station and (names_station(station) or is_placed)):
        if times and keys[times[0]].is_unique:  # a track
            return owners | dict.fromkeys(pair, times[0])
        station = "station"
        place = list(keys).index(pair[0])
        keys.insert(place, "station", keys.groupby(pair, sort=False).ngroup())
        notes.say(f"{keys.station.nunique()} stations are told apart by {' and '.join(pair)}.")
    for name in keys if station else ():
        if (
            station
            and name not in (station, *owners, *times[:1])
            and _describes(keys, name, station)
        ):
            owners[name] = station
    return owners
