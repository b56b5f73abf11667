"""usage: rexjax predict MODEL FILE [flags]

One prediction for each row of FILE, in order. MODEL is a file saved by `rexjax fit`, or its work
directory. Columns are matched by name, and others are ignored.
"""

import csv
import dataclasses
import functools
import io
import json
from pathlib import Path
from typing import Any

import numpy as np
from absl import flags
from rexjax.experiments import common, table_flags

from rexjax.errors import InputError
from rexjax.reports.formats import spreadsheet_text
from rexjax.runs.files import write_whole
from rexjax.tables.model import load_model

ARGUMENTS = ("MODEL", "FILE")


def define_flags(values: flags.FlagValues) -> None:
    flag = functools.partial(common.define, values)
    flag("string", "output", None, "Write to this file instead of stdout.")
    flag("enum", "format", "csv", ["csv", "json"], "What to write.")
    flag("boolean", "probabilities", False, "Add each class's probability.")
    table_flags.define_flags(values)


def _csv(table: dict[str, list[Any]]) -> str:
    labels = {value for value in table["prediction"] if isinstance(value, str)}
    safe = {label: spreadsheet_text(label) for label in labels}
    if changed := [label for label in labels if safe[label] != label]:
        common.log.warning(
            "note: labels such as %r got an apostrophe, so that a spreadsheet will not run them; "
            "--format=json leaves them as they are.",
            min(changed),
        )
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(table)
    writer.writerows(
        (safe.get(first, first), *rest) for first, *rest in zip(*table.values(), strict=True)
    )
    return text.getvalue()


def main(values: flags.FlagValues, model_path: str, file: str) -> None:
    path = Path(model_path) / "model.safetensors" if Path(model_path).is_dir() else Path(model_path)
    output = Path(values.output) if values.output else None
    if output and output.resolve() in (path.resolve(), Path(file).resolve()):
        raise InputError(f"--output would overwrite {output}; name a new file.")
    model, options = load_model(path), dataclasses.asdict(table_flags.read_options(values))
    if values.probabilities:
        shares = model.predict_proba(file, **options)
        table = {"prediction": np.array(model.labels)[shares.argmax(axis=1)].tolist()}
        table |= {
            f"p({k})": each.tolist() for k, each in zip(model.labels or (), shares.T, strict=True)
        }
    else:
        table = {"prediction": model.predict(file, **options).tolist()}
    if values.format == "json":
        rows = [dict(zip(table, row, strict=True)) for row in zip(*table.values(), strict=True)]
        text = json.dumps({"format": "rexjax.predictions", "version": 1, "rows": rows}) + "\n"
    else:
        text = _csv(table)
    if output is None:
        print(text, end="")
    else:
        write_whole(output, text.encode())
