"""A table before its columns' types are decided, and the options for reading one."""

import dataclasses
import datetime
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rexjax.core.errors import InputError, check_choice
from rexjax.io.tables import limits, names

DATE_ORDERS = ("dmy", "mdy", "ymd")


@dataclasses.dataclass(frozen=True)
class ReadOptions:
    """What a file cannot always say for itself.

    Attributes:
      encoding: a text file's encoding.
      decimal: "." or ",".
      sheet: the name of a workbook's sheet.
      missing: further spellings of a missing value.
      date_order: "dmy", "mdy" or "ymd", for dates such as 01/02/03.
    """

    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    missing: Collection[str] = ()
    date_order: str | None = None

    def __post_init__(self) -> None:
        if self.decimal is not None:
            check_choice("decimal mark", self.decimal, (".", ","))
        if self.date_order is not None:
            check_choice("date order", self.date_order, DATE_ORDERS)


@dataclasses.dataclass
class Column:
    """A column's cells, and what its source says of them.

    Attributes:
      cells: an Arrow array of strings, booleans or numbers.
      exact: among strings, the value of each cell that was a number, and NaN for the others.
      declared: the source's own type, where it may say more than `cells` does.
      padding: the number of digits to which a sheet pads these numbers with zeros.
      header: as it was written, which may be blank or another column's too.
      ordinals: for periods, pandas's numbers for them, on which a model of version 1 was fitted.
    """

    cells: pa.ChunkedArray
    exact: np.ndarray | None = None
    declared: pa.DataType = dataclasses.field(default_factory=pa.null)
    padding: int = 0
    header: str = ""
    ordinals: pa.ChunkedArray | None = None

    @property
    def is_text(self) -> bool:
        """Whether the cells are strings."""
        return pa.types.is_string(self.cells.type)

    def text(self) -> pa.ChunkedArray:
        """The cells as strings."""
        if pa.types.is_boolean(self.cells.type):
            return pc.if_else(self.cells, "True", "False")
        return pc.cast(self.cells, pa.string())

    def is_blank(self) -> bool:
        """Whether it has neither a header nor a value."""
        return not self.header and not pc.any(pc.match_substring_regex(self.text(), r"\S")).as_py()

    def written(self) -> list[str]:
        """The cells as the user sees them."""
        cells = pc.fill_null(self.text(), "").to_pylist()
        return [c.zfill(self.padding) if c.isdigit() else c for c in cells]


def named(header: Sequence[Any], columns: Sequence[Column], source: str) -> dict[str, Column]:
    """Gives each column a name of its own: by position if it has none, numbered if it repeats."""
    limits.check("columns", len(header), source)
    written = [str(name).strip() for name in header]
    found, taken = dict[str, Column](), set(written)
    for position, (name, column) in enumerate(zip(written, columns, strict=True), 1):
        own = name
        if not name or name in found:
            taken.add(own := names.unused(name or f"column {position}", taken))
        found[own] = dataclasses.replace(column, header=name)
    return found


@dataclasses.dataclass
class RawTable:
    """Named columns.

    Attributes:
      name: the source, for messages.
      lines: each row's line in the file, or its position from 1.
      delimiter: that of a text file.
      typed: whether the source had types, so that text in it is meant as text.
    """

    name: str
    columns: dict[str, Column]
    lines: np.ndarray
    delimiter: str | None = None
    typed: bool = False

    def find(self, name: str) -> str | None:
        """The column called `name`, or else the one that differs only in case and spaces."""
        return names.find(name, self.columns)

    def require(self, name: str) -> str:
        """`find`, or an error that names the missing column."""
        if (found := self.find(name)) is None:
            raise InputError(
                f"{self.name} has no column {name!r}.{names.nearest(name, self.columns)} "
                f"Its columns are {names.listed([*self.columns])}."
            )
        return found

    def single(self, name: str, apart_from: Collection[str] = ()) -> str:
        """`require`, for a name that must mean one column. Copies of that column are removed."""
        column = self.columns[own := self.require(name)]
        for other, twin in [*self.columns.items()]:
            if twin.header == own != other and other not in apart_from:
                if not twin.cells.equals(column.cells):
                    raise InputError(f"{self.name} has two columns called {own!r}. Rename one.")
                del self.columns[other]
        return own

    def trimmed(self) -> "RawTable":
        """Without blank columns, and as if the table began in the first."""
        kept = [column for column in self.columns.values() if self.typed or not column.is_blank()]
        header = [column.header for column in kept]
        return dataclasses.replace(self, columns=named(header, kept, self.name))

    def blank(self) -> Column:
        """A column of missing numbers."""
        return Column(pa.chunked_array([pa.nulls(len(self.lines), pa.float64())]))

    def where(self, row: int) -> str:
        """A row's place, as the user would look for it."""
        return f"{self.name}, {'line' if self.delimiter else 'row'} {self.lines[row]}"


def cell_text(value: Any) -> str:
    """A Python value as a cell's text. Midnight is left out of a date."""
    if isinstance(value, datetime.datetime) and value == value and not any(value.timetuple()[3:6]):
        return value.date().isoformat()
    return "" if value is None else str(value)
