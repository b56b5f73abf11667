"""The generated table that both sides train on."""

import numpy as np

from benchmarks.speed.works import Spec


def table(spec: Spec) -> tuple[np.ndarray, np.ndarray, list[float]]:
    """`[domain, row, column]` inputs, their labels, and the penalty weights to try."""
    shape = spec["domains"], spec["rows"], spec["columns"]
    x = np.random.default_rng(0).standard_normal(shape, np.float32)
    y = (x[..., 0] + x[..., 1] ** 3 > 0).astype(np.float32)
    return x, y, np.logspace(0, 4, spec["weights"]).tolist()
