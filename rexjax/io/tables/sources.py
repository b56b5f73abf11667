"""Reads files, data frames and arrays into named columns of raw text or numbers."""

import os
import zipfile
from collections.abc import Collection
from pathlib import Path
from typing import Any

import pyarrow as pa

from rexjax.core.errors import InputError
from rexjax.io.tables import frames, limits, names
from rexjax.io.tables.names import fold
from rexjax.io.tables.raw import RawTable, ReadOptions
from rexjax.io.tables.rows import from_rows
from rexjax.io.tables.sheets import sheet_rows
from rexjax.io.tables.text import TextRows

__all__ = ["RawTable", "ReadOptions", "fold", "read"]


def _from_parquet(path: Path) -> RawTable:
    import pyarrow.parquet as pq

    with pq.ParquetFile(path) as file:
        limits.check("cells", file.metadata.num_rows * file.metadata.num_columns, path)
        table = file.read()
    pairs = frames.columns_of(table)
    return frames.from_columns(
        str(path), (pair for pair in pairs if not pair[0].startswith("__index_level_"))
    )


def _from_file(
    path: Path, options: ReadOptions, expected: Collection[str], every_row: bool, notes: list[str]
) -> RawTable:
    if not path.exists():
        beside = [each.name for each in path.parent.glob("*")]
        raise InputError(f"{path} does not exist.{names.nearest(path.name, beside)}")
    if not path.is_file():
        raise InputError(f"{path} is not a regular file.")
    limits.check("bytes", path.stat().st_size, path)
    with path.open("rb") as file:
        magic = file.read(4)
    if magic == b"\xd0\xcf\x11\xe0":
        raise InputError(f"{path} is an old or encrypted Excel file. Save it as xlsx or CSV.")
    if magic not in (b"PAR1", b"PK\x03\x04"):
        alone = next(iter(expected)) if every_row and len(expected) == 1 else None
        text = TextRows(path, options.encoding, notes, alone)
        return from_rows(str(path), text, expected, every_row, notes)
    try:
        if magic == b"PAR1":
            return _from_parquet(path)
        rows = sheet_rows(path, options.sheet, expected, notes)
        return from_rows(str(path), rows, expected, every_row, notes)
    except InputError:
        raise
    except (
        pa.ArrowException,
        zipfile.BadZipFile,
        OSError,
        KeyError,
        ValueError,
        SyntaxError,
    ) as error:
        kind = "Parquet" if magic == b"PAR1" else "xlsx"
        raise InputError(f"{path} is damaged, or not a {kind} file: {error}") from None


def read(
    source: Any,
    options: ReadOptions,
    expected: Collection[str],
    notes: list[str],
    every_row: bool = False,
) -> RawTable:
    """Reads a path, a data frame, a dict of columns, or a 2-D array, whose columns are x0, x1, ...

    `expected` names columns, which helps to find the header below a title. A file's rows of missing
    values are skipped, unless `every_row`. Whatever is skipped or assumed is added to `notes`.
    """
    if isinstance(source, RawTable):
        return source
    if isinstance(source, str | os.PathLike):
        return _from_file(Path(source), options, expected, every_row, notes)
    return frames.from_memory(source, expected)
