"""A sweep of a small model against loops of single runs, and its memory at ten times the runs.

Usage: python benchmarks/sweep.py

Each case runs in a process of its own. Times include compilation.
"""

import resource
import subprocess
import sys
import time
from typing import Any

import jax
import numpy as np
import optax

import rexjax

RUNS = 256
# A plain loop compiles every run, so only a slice of it is timed.
SLICE = 16
CASES = (("sweep", RUNS), ("sweep", 10 * RUNS), ("loop", SLICE), ("jitted loop", RUNS))


def run(key: jax.Array, config: dict[str, Any], data: rexjax.Domains) -> dict[str, jax.Array]:
    """500 full-batch steps of V-REx on a logistic regression."""
    state, _ = rexjax.train(
        key,
        _linear,
        0.1 * jax.random.normal(key, (8,)),
        data,
        loss="binary",
        objective=rexjax.objectives.v_rex(config["beta"], rescale=True),
        optimizer=optax.adam(0.01),
        steps=500,
    )
    return rexjax.evaluate(_linear, state.params, data, loss="binary")


def _linear(weights: jax.Array, x: jax.Array) -> jax.Array:
    return x @ weights


def measure(case: str, runs: int) -> None:
    inputs = np.random.default_rng(0).normal(size=(2, 100, 8)).astype(np.float32)
    data = jax.device_put(rexjax.Domains.of((x, x[:, 0] + x[:, 1] ** 3 > 0) for x in inputs))
    configs = rexjax.grid(seed=range(runs // 16), beta=np.logspace(0, 4, 16).tolist())
    compiled: list[Any] = []

    def listen(event: str, duration_secs: float, **info: Any) -> None:
        if "backend_compile" in event:
            compiled.append(info["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(listen)
    started = time.perf_counter()
    if case == "sweep":
        rexjax.sweep(run, configs, data=data)
    else:
        single = jax.jit(run) if case == "jitted loop" else run
        for config in configs:
            jax.block_until_ready(single(jax.random.key(config["seed"]), config, data))
    seconds = time.perf_counter() - started
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    programs = ", ".join(compiled) if len(compiled) < 6 else f"{len(compiled)} programs"
    print(f"{case}, {runs} runs: {seconds:.2f} s, peak {memory:.0f} MiB, compiled {programs}")


if __name__ == "__main__":
    if len(sys.argv) == 3:
        measure(sys.argv[1], int(sys.argv[2]))
    else:
        for name, count in CASES:
            subprocess.run([sys.executable, __file__, name, str(count)], check=True)
