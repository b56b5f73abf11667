"""What the baseline's works share."""

import statistics
import time
from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import Any

import torch
from torch import nn

from benchmarks.speed.works import Spec

Answer = dict[str, Any]


def mlp(*sizes: int) -> Any:
    """Dense layers with ReLU between them, Xavier-uniform weights and zero biases."""
    layers = []
    for inputs, outputs in pairwise(sizes):
        layer = nn.Linear(inputs, outputs)
        nn.init.xavier_uniform_(layer.weight)
        nn.init.zeros_(layer.bias)
        layers += [layer, nn.ReLU(inplace=True)]
    return nn.Sequential(*layers[:-1])


def autocast(spec: Spec) -> Any:
    """The context of a forward pass in the spec's precision."""
    return torch.autocast("cpu", torch.bfloat16, enabled=spec.get("precision") == "bfloat16")


def adam(params: Iterable[Any], rate: float) -> Callable[[Any], None]:
    """A function that takes one step down a loss."""
    own = list(params)
    optimizer = torch.optim.Adam(own, rate, fused=True)

    def descend(loss: Any) -> None:
        optimizer.zero_grad()
        loss.backward(inputs=own)
        optimizer.step()

    return descend


def timed_steps(step: Callable[[], None], steps: int) -> Answer:
    """The median of three timings of `steps` steps, after as many to warm up."""
    times = []
    for _ in range(4):
        started = time.perf_counter()
        for _ in range(steps):
            step()
        times.append(time.perf_counter() - started)
    return {"seconds": statistics.median(times[1:]), "share": steps}
