"""What a user runs, at one size and at ten times that, on generated data."""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.speed.works import Spec

_DOMAINS = 4
_SWEEP: Spec = {"work": "tabular", "seeds": 4, "weights": 1, "domains": _DOMAINS, "rows": 10_000}
_SWEEP |= {"columns": 32, "width": 64, "steps": 100}
SIZES: dict[str, Spec] = {
    "`fit`, 10,000 rows": {"work": "fit", "rows": 10_000},
    "`fit`, 100,000 rows": {"work": "fit", "rows": 100_000},
    "`images`, 400 files": {"work": "images", "rows": 400},
    "`images`, 4,000 files": {"work": "images", "rows": 4000},
    "`study`, 20,000 rows": {"work": "study", "rows": 20_000},
    "`study`, 200,000 rows": {"work": "study", "rows": 200_000},
    "`sweep`, 4 seeds on 40,000 rows": _SWEEP,
    "`sweep`, 10× the rows": _SWEEP | {"rows": 100_000},
    "`sweep`, 10× the domains, the same rows in all": _SWEEP | {"domains": 40, "rows": 1000},
    "`sweep`, 10× the seeds": _SWEEP | {"seeds": 40},
}
Command = Callable[..., Any]


def _rows(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Twenty columns, a label and a domain. The last column is a cue whose strength varies."""
    rng, domain = np.random.default_rng(0), np.arange(count) % _DOMAINS
    x = rng.standard_normal((count, 20), np.float32)
    y = x[:, 0] + x[:, 1] * x[:, 2] + rng.standard_normal(count) > 0
    x[:, -1] += y * domain
    return x, y, domain


def _timed(work: Callable[[], Any]) -> dict[str, float]:
    started = time.perf_counter()
    work()
    return {"seconds": time.perf_counter() - started}


def fit(spec: Spec, command: Command) -> dict[str, float]:
    x, y, domain = _rows(spec["rows"])
    names = ",".join([*(f"x{index}" for index in range(x.shape[1])), "y", "site"])
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        np.savetxt(path, np.column_stack([x, y, domain]), "%.4g", ",", header=names, comments="")
        return _timed(lambda: command("fit", str(path), "--target=y", "--domain=site"))


def images(spec: Spec, command: Command) -> dict[str, float]:
    from PIL import Image

    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        for index in range(spec["rows"]):
            domain, label = index % _DOMAINS, index // _DOMAINS % 5
            pixels = rng.integers(128, size=(8, 8, 3)) + np.array([25 * label, 30 * domain, 0])
            path = Path(folder, f"site{domain}", f"class{label}", f"{index}.jpg")
            path.parent.mkdir(parents=True, exist_ok=True)
            Image.fromarray(pixels.astype(np.uint8)).resize((128, 128)).save(path)
        flags = f"--data_dir={folder}", "--weights=random", "--image_size=128"
        return _timed(lambda: command("images", *flags))


def study(spec: Spec, command: Command) -> dict[str, float]:
    import rexjax

    x, y, domain = _rows(spec["rows"])
    domains = {f"site{own}": (x[domain == own], y[domain == own]) for own in range(_DOMAINS)}
    task = rexjax.Task(domains, test_domains=["site0"])
    return _timed(lambda: rexjax.study(task, methods=["erm", "vrex"]))
