"""Generated tables for `rexjax fit`: its accuracy on known problems, and how it scales.

Usage: python benchmarks/tables.py accuracy|scale FOLDER
"""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

_REVERSING = (0.1, 0.2, 0.9)


def table(
    rows: int, flips: tuple[float, ...], seed: int, columns: int = 8, smooth: bool = False
) -> dict[str, np.ndarray]:
    """`causal` gives the label 75% of the time, the invariant optimum; `spurious` does so except
    with its domain's flip. The rest is noise. `smooth` makes `causal` Gaussian, not near ±1."""
    rng = np.random.default_rng(seed)
    domain, sign = np.arange(rows) % len(flips), rng.choice([-1, 1], rows)
    spurious = sign * np.where(rng.random(rows) < np.array(flips)[domain], -1, 1)
    causal = sign * np.where(rng.random(rows) < 0.25, -1, 1) + 0.1 * rng.standard_normal(rows)
    data = {
        "site": np.array([f"site{index}" for index in range(len(flips))])[domain],
        "label": np.where(sign > 0, "yes", "no"),
        "causal": 0.6745 * sign + rng.standard_normal(rows) if smooth else causal,
        "spurious": spurious + 0.1 * rng.standard_normal(rows),
        "kind": rng.choice(list("abcdefgh"), rows),
    }
    return data | {f"noise{i}": rng.standard_normal(rows) for i in range(columns - len(data))}


def fit(data: dict[str, np.ndarray], folder: Path) -> tuple[dict, float, float]:
    """Runs the default command; returns its JSON, its seconds and its peak memory in GB."""
    folder.mkdir(parents=True)
    pyarrow.csv.write_csv(pa.table(data), folder / "table.csv")
    data.clear()
    command = [sys.executable, "-m", "rexjax", "fit", str(folder / "table.csv"), "--format=json"]
    started = time.perf_counter()
    child = subprocess.Popen(
        [*command, "--target=label", "--domain=site", f"--workdir={folder}"], stdout=subprocess.PIPE
    )
    assert child.stdout is not None
    result = json.load(child.stdout)
    usage = os.wait4(child.pid, 0)[2]
    (folder / "table.csv").unlink()
    return result, time.perf_counter() - started, usage.ru_maxrss * 1024 / 1e9


def main(what: str, folder: str) -> None:
    cases: dict[str, tuple]
    if what == "scale":
        cases = {f"{rows} rows": (rows, _REVERSING, 1, 50) for rows in (100_000, 1_000_000)}
    else:
        cases = {
            "reversing": (15_000, _REVERSING, 1),
            "no shift": (15_000, (0.15, 0.15, 0.15), 1),
            "smooth": (15_000, _REVERSING, 1, 8, True),
            "smooth, ten times the rows": (150_000, _REVERSING, 1, 8, True),
        }
    for index, (name, arguments) in enumerate(cases.items()):
        result, seconds, memory = fit(table(*arguments), Path(folder) / f"{what}{index}")
        scores = ", ".join(f"{r['method']} {r['worst_accuracy']:.1%}" for r in result["rows"])
        print(
            f"{name}: worst domain {scores}; {result['verdict']}; {seconds:.0f} s, {memory:.2f} GB",
            flush=True,
        )


if __name__ == "__main__":
    if len(sys.argv) != 3 or sys.argv[1] not in ("accuracy", "scale"):
        sys.exit(__doc__)
    main(*sys.argv[1:])
