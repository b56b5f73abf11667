"""Seconds for one training step of DomainBed's MNIST CNN, beside PyTorch.

usage: python benchmarks/cnn.py [PYTHON_WITH_TORCH]

A step is Adam on 64 ColoredMNIST-sized images from each of two domains, in the chunks that `rexjax
images` uses. The ways take turns, and each figure is the median of the rounds, without
compilation.
"""

import functools
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax

import rexjax
from rexjax.images.streamed import chunk_size, network
from rexjax.models.weights import Backbone

BATCH, STEPS, RUNS, ROUNDS = 64, 5, 2, 5
PYTORCH = f"""
import time
import torch
from torch import nn

layers = []
for a, b, stride in [(2, 64, 1), (64, 128, 2), (128, 128, 1), (128, 128, 1)]:
    layers += [nn.Conv2d(a, b, 3, stride, 1), nn.ReLU(), nn.GroupNorm(8, b)]
model = nn.Sequential(*layers, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(128, 2))
adam = torch.optim.Adam(model.parameters())
x, y = torch.rand({2 * BATCH}, 2, 28, 28), torch.randint(2, ({2 * BATCH},))
for steps in (3, {STEPS}):
    started = time.perf_counter()
    for _ in range(steps):
        adam.zero_grad()
        nn.functional.cross_entropy(model(x), y).backward()
        adam.step()
print((time.perf_counter() - started) / {STEPS})
"""


def timer(work: Callable[[], Any], steps: int) -> Callable[[], float]:
    """Compiles `work`, and returns a function that times one of its steps."""

    def seconds() -> float:
        started = time.perf_counter()
        jax.block_until_ready(work())
        return (time.perf_counter() - started) / steps

    seconds()
    return seconds


def main() -> None:
    rng = np.random.default_rng(0)
    pixels = rng.integers(256, size=(2, BATCH, 28, 28, 2), dtype=np.uint8)
    data = rexjax.Domains.of((x, rng.integers(2, size=len(x))) for x in pixels)
    init, apply = network(Backbone("mnist_cnn", 2), None, 2, {})
    objective = rexjax.objectives.v_rex(10.0)
    trainer = rexjax.trainer(
        apply, "multiclass", objective, optax.adam(1e-3), chunk_size=chunk_size()
    )

    def begin(key: jax.Array) -> rexjax.TrainState:
        return trainer.init(key, init(key), data)

    stage = rexjax.Stage(
        lambda _, key, settings, data: begin(key),
        lambda state, steps, settings, data: trainer.advance(state, data, steps),
    )
    experiment = rexjax.Experiment(
        "cnn", [stage], lambda state, *_: {"step": state.step}, data=data, fingerprint="noise"
    )
    step, state = jax.jit(trainer.step), begin(jax.random.key(0))
    states = jax.vmap(begin)(jax.random.split(jax.random.key(0), RUNS))
    together = jax.jit(jax.vmap(lambda s, d: trainer.advance(s, d, STEPS), (0, None)))
    configs = rexjax.grid(seed=range(RUNS), steps=[STEPS])
    ways = {
        "alone": timer(
            lambda: functools.reduce(lambda s, _: step(s, data)[0], range(STEPS), state), STEPS
        ),
        "in rexjax.sweep": timer(lambda: rexjax.sweep(experiment, configs), RUNS * STEPS),
        "in a loop under vmap": timer(lambda: together(states, data), RUNS * STEPS),
    }
    if len(sys.argv) > 1:
        ways["PyTorch"] = lambda: float(subprocess.check_output([sys.argv[1], "-c", PYTORCH]))
    rounds = [{name: way() for name, way in ways.items()} for _ in range(ROUNDS)]
    medians = {name: statistics.median(each[name] for each in rounds) for name in ways}
    for name, seconds in medians.items():
        ratio = f"{seconds / medians['PyTorch']:6.2f}x PyTorch" if "PyTorch" in ways else ""
        print(f"{name:<22}{seconds:6.3f} s{ratio}")


if __name__ == "__main__":
    main()
