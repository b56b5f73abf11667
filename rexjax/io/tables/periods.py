"""pandas's periods, which Arrow and Parquet hold as ordinals. Reading them needs no pandas."""

import json
import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rexjax.core.errors import InputError
from rexjax.io.tables.raw import Column

_TYPE = "pandas.period"
_WEEKDAYS = ("SUN", "MON", "TUE", "WED", "THU", "FRI", "SAT")
# NumPy's unit for each frequency, as new and old versions of pandas spell it.
_UNITS = {
    "M": "M", "D": "D", "h": "h", "H": "h", "min": "m", "T": "m", "s": "s", "S": "s",
    "ms": "ms", "L": "ms", "us": "us", "U": "us", "ns": "ns", "N": "ns",
}  # fmt: skip


def frequency(field: pa.Field) -> str | None:
    """That of a column of periods. Until pandas registers their type, only the metadata has it."""
    if getattr(field.type, "extension_name", None) == _TYPE:
        return json.loads(field.type.__arrow_ext_serialize__())["freq"]
    about = field.metadata or {}
    if about.get(b"ARROW:extension:name") == _TYPE.encode():
        return json.loads(about[b"ARROW:extension:metadata"])["freq"]
    return None


def _written(counts: np.ndarray, unit: str) -> list[str]:
    moments = np.datetime_as_string(counts.astype(f"datetime64[{unit}]"))
    return [each.replace("T", " ") + ":00" * (unit == "h") for each in moments.tolist()]


def _texts(ordinals: np.ndarray, unit: str, end: str) -> list[str]:
    """Periods as pandas writes them. `end` is a week's last day."""
    if unit == "Q":
        return [f"{1970 + each // 4}Q{each % 4 + 1}" for each in ordinals.tolist()]
    if unit == "W" and end in _WEEKDAYS:
        first = 7 * ordinals - 10 + _WEEKDAYS.index(end)
        return [*map("{}/{}".format, _written(first, "D"), _written(first + 6, "D"))]
    if unit == "B":
        return _written((ordinals + 3) // 5 * 7 + (ordinals + 3) % 5 - 3, "D")
    if unit not in _UNITS:
        raise InputError(f"its periods have the unknown frequency {unit!r}. Make them dates.")
    return _written(ordinals, _UNITS[unit])


def column(array: pa.ChunkedArray, frequency: str) -> Column:
    """Years as numbers, and shorter periods as text: what a CSV file of them would hold."""
    ordinals = pa.chunked_array([getattr(c, "storage", c) for c in array.chunks], pa.int64())
    unit, _, end = re.sub(r"^\d+", "", frequency).partition("-")
    if unit in ("Y", "A"):
        return Column(pc.add(ordinals, 1970), ordinals=ordinals)
    distinct = pc.unique(ordinals).drop_null()
    texts = pa.array(_texts(distinct.to_numpy(), unit, end or "SUN"), pa.string())
    cells = texts.take(pc.index_in(ordinals, distinct))
    return Column(cells, np.array(ordinals.to_numpy(), float), ordinals=ordinals)
