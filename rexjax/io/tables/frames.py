"""Data frames, Arrow tables and arrays, with the types that they declare."""

import decimal
import itertools
import re
import zoneinfo
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rexjax.core.errors import InputError
from rexjax.io.tables import limits, names, periods
from rexjax.io.tables.raw import Column, RawTable, cell_text, named

_CATEGORIES = pa.dictionary(pa.int32(), pa.string())


class _Field(NamedTuple):
    """A column of an Arrow table, whose field may say more than its type."""

    field: pa.Field
    array: pa.ChunkedArray


def _text(values: Iterable[Any]) -> pa.ChunkedArray:
    return pa.chunked_array([pa.array(map(cell_text, values), pa.string())])


def _objects(values: Any) -> Column:
    """Python values of several types, among which a number stays a number."""
    values, kinds = list(values), int | float | np.integer | np.floating | decimal.Decimal
    exact = [
        float(str(v))
        if isinstance(v, kinds) and not isinstance(v, bool | np.timedelta64)
        else np.nan
        for v in values
    ]
    return Column(_text(values), np.array(exact))


def _zone(declared: str) -> str:
    """A time zone as Arrow spells it."""
    if found := re.fullmatch(r"([-+](?:[01]\d|2[0-3]))(?::?([0-5]\d))?", declared):
        return f"{found[1]}:{found[2] or '00'}"
    if declared.upper() in ("Z", "UTC"):
        return "UTC"
    try:
        probe = pa.scalar(0, pa.timestamp("s", declared))
        probe.as_py(), pc.local_timestamp(probe)  # Python and Arrow each look it up.
    except (pa.ArrowException, KeyError, ValueError):
        if known := names.find(declared, zoneinfo.available_timezones()):
            return known
        raise InputError(
            f"its time zone {declared!r} is unknown. Give it one such as 'Europe/Paris', 'UTC' or "
            "'+02:00'."
        ) from None
    return declared


def _arrow(array: pa.ChunkedArray) -> Column:
    kind = array.type
    if pa.types.is_dictionary(kind):
        parts = [
            _arrow(pa.chunked_array([c.dictionary])).cells.take(c.indices) for c in array.chunks
        ]
        chunks = [chunk for part in parts for chunk in part.chunks]
        return Column(pa.chunked_array(chunks, None if chunks else pa.string()), declared=kind)
    if pa.types.is_decimal(kind) or pa.types.is_float16(kind):
        return Column(pc.cast(array, pa.float64()))
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_boolean(kind):
        return Column(array)
    if kind in (pa.string(), pa.large_string(), pa.string_view()):
        return Column(pc.cast(array, pa.string()))
    if frequency := periods.frequency(pa.field("", kind)):
        return periods.column(array, frequency)
    if pa.types.is_timestamp(kind) and kind.tz:
        array = array.cast(kind := pa.timestamp(kind.unit, _zone(kind.tz)))
    if pa.types.is_temporal(kind):
        distinct = pc.unique(array)
        return Column(_text(distinct.to_pylist()).take(pc.index_in(array, distinct)), None, kind)
    return Column(_text(array.to_pylist()))


def _column(values: Any) -> Column:
    """Any sequence as a column."""
    if isinstance(values, _Field):
        frequency = periods.frequency(values.field)
        return periods.column(values.array, frequency) if frequency else _column(values.array)
    if hasattr(values, "devices"):  # A JAX array.
        values = np.asarray(values)
    dtype = str(getattr(values, "dtype", "object"))
    if dtype == "category" and values.dtype.categories.inferred_type == "interval":
        values = getattr(values, "cat", values).rename_categories(str)
    try:
        if hasattr(values, "__arrow_c_stream__") and not hasattr(values, "iloc"):
            return _arrow(pa.chunked_array(values))
        array = pa.array(values, from_pandas=True)
    except (pa.ArrowException, TypeError, OverflowError):
        column = _objects(values)
        column.declared = _CATEGORIES if dtype == "category" else column.declared
        return column
    # Arrow forces dates, times and numbers into the type of the first.
    if dtype == "object" and pa.types.is_temporal(array.type):
        known = array.is_valid().to_pylist()
        if len(set(map(type, itertools.compress(values, known)))) > 1:
            return _objects(values)
    return _arrow(array if isinstance(array, pa.ChunkedArray) else pa.chunked_array([array]))


def columns_of(table: pa.Table) -> list[tuple[str, Any]]:
    """An Arrow table as pairs for `from_columns`."""
    pairs = zip(table.schema, table.columns, strict=True)
    return [(field.name, _Field(field, array)) for field, array in pairs]


def from_columns(name: str, columns: Iterable[tuple[Any, Any]]) -> RawTable:
    """A table from `(name, values)` pairs."""
    pairs = list(columns)
    found = []
    for column, values in pairs:
        try:
            found.append(_column(values))
        except (InputError, pa.ArrowException, OverflowError) as error:
            raise InputError(f"{name}: column {column!r} cannot be read: {error}") from None
    lengths = sorted({len(column.cells) for column in found})
    if len(lengths) > 1:
        raise InputError(f"{name}: the columns differ in length: {lengths}.")
    if not lengths or not lengths[0]:
        raise InputError(f"{name} has no rows.")
    limits.check("cells", lengths[0] * len(found), name)
    header = [column for column, _ in pairs]
    return RawTable(name, named(header, found, name), np.arange(1, lengths[0] + 1), typed=True)


def from_memory(source: Any, expected: Collection[str]) -> RawTable:
    """A data frame, a dict of columns or an array. A pandas index counts if it is `expected`."""
    if isinstance(source, Mapping) or (hasattr(source, "items") and hasattr(source, "columns")):
        pairs = list(source.items())
        for level in getattr(getattr(source, "index", None), "names", ()):
            if isinstance(level, str) and level not in source and names.find(level, expected):
                pairs.append((level, source.index.get_level_values(level).to_series()))
        return from_columns("the table", pairs)
    if hasattr(source, "get_columns"):  # Polars, which has types that Arrow lacks.
        return from_columns("the table", ((each.name, each) for each in source.get_columns()))
    if hasattr(source, "__arrow_c_stream__") and getattr(source, "ndim", 2) == 2:
        return from_columns("the table", columns_of(pa.table(source)))
    array = np.asarray(source, dtype=object if isinstance(source, list | tuple) else None)
    if array.dtype.names and array.ndim == 1:
        return from_columns("the array", ((name, array[name]) for name in array.dtype.names))
    if array.ndim != 2:
        raise InputError(f"an array of inputs must be [row, column], got shape {array.shape}.")
    return from_columns("the array", ((f"x{i}", column) for i, column in enumerate(array.T)))
