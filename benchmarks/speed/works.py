"""What is timed: each work's settings, which both sides are given, its target, and its size."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

Spec = dict[str, Any]


class Work(NamedTuple):
    """One line of the report.

    Attributes:
      ours, baseline: each side's spec. Its "work" names the function that runs it. With "warm",
        rexjax has run it once before, and kept the compiled programs.
      target: how many times faster rexjax should be, if there is a target.
      whole: whether the whole process counts. If not, only the seconds that it reports do.
    """

    ours: Spec
    baseline: Spec
    target: float | None
    whole: bool = True


_PAPER: Spec = {
    "work": "cmnist",
    "width": 256,
    "steps": 501,
    "onset": 100,
    "learning_rate": 1e-3,
    "l2": 1e-3,
    "penalty_weights": [1e4],
}
_EIGHT = _PAPER | {"penalty_weights": [1e1, 1e2, 1e3, 3e3, 1e4, 3e4, 1e5, 1e6]}
_SEM: Spec = {"work": "sem", "steps": 100_000, "seeds": 7, "dim": 10, "rows": 1000}
_TABULAR: Spec = {
    "work": "tabular",
    "seeds": 16,
    "weights": 16,
    "domains": 2,
    "rows": 100,
    "columns": 8,
    "width": 16,
    "steps": 500,
}
_BATCHED = _TABULAR | {"work": "tabular_batched"}
_CNN: Spec = {"work": "network", "backbone": "mnist_cnn", "channels": 2, "side": 28, "rate": 1e-3}
_CNN |= {"domains": 2, "batch_size": 64, "steps": 4, "runs": 1}
# The batch and the rate are those of `rexjax images --preset=finetune`.
_PHOTOS = _CNN | {"channels": 3, "side": 128, "rate": 1e-4, "domains": 3, "batch_size": 16}
_SAC: Spec = {"work": "sac", "obs": 25, "actions": 6, "features": 50}
_SAC_CPU = _SAC | {"batch_size": 43, "width": 128, "encoder_width": 128, "reward_width": 64}
_SAC_CPU |= {"actor_every": 2, "steps": 200}
_SAC_PAPER = _SAC | {"batch_size": 256, "width": 1024, "encoder_width": 512, "reward_width": 200}
_SAC_PAPER |= {"actor_every": 1, "steps": 4}

_QUICK: Spec = {"work": "quick"}
_WARM: Spec = {"warm": True}


def _step(spec: Spec, target: float | None) -> Work:
    return Work(spec, spec, target, whole=False)


WORKS = {
    "cmnist": Work(_PAPER, _PAPER, 2.2),
    # The baseline's eight runs are independent and equal in cost, so it makes one.
    "cmnist_weights": Work(_EIGHT, _PAPER, 3),
    "cmnist_68": Work(_QUICK, _PAPER, 20),
    "cmnist_68_warm": Work(_QUICK | _WARM, _PAPER, 20),
    "sem": Work(_SEM, _SEM, 300),
    "tabular": Work(_TABULAR, _TABULAR, 10),
    "tabular_batched": Work(_TABULAR, _BATCHED, 2),
    "tabular_batched_warm": Work(_TABULAR | _WARM, _BATCHED, 2),
    "tabular_batched_started": Work(_TABULAR | _WARM, _BATCHED, 2, whole=False),
    "cnn": _step(_CNN, 1.1),
    "cnn_vmap": Work(_CNN | {"runs": 2}, _CNN, 1, whole=False),
    "lite0": _step(_PHOTOS | {"backbone": "efficientnet_lite0"}, 1),
    "resnet18": _step(_PHOTOS | {"backbone": "resnet18"}, 1),
    "resnet50": _step(_PHOTOS | {"backbone": "resnet50"}, 1),
    "sac_cpu": _step(_SAC_CPU, 1.5),
    "sac_paper": _step(_SAC_PAPER, 1.3),
}


def _in_bfloat16(work: Work) -> Work:
    ours, baseline = (spec | {"precision": "bfloat16"} for spec in work[:2])
    return Work(ours, baseline, None, work.whole)


WORKS |= {
    f"{name}_bfloat16": _in_bfloat16(WORKS[name])
    for name in ("cmnist", "cnn", "lite0", "resnet18", "resnet50", "sac_paper")
}


def shortened(spec: Spec, share: float) -> Spec:
    """The spec with a `share` of its steps."""
    return spec | {k: max(round(spec[k] * share), 1) for k in ("steps", "onset") if k in spec}


def _dense(*sizes: int) -> int:
    """The multiplications of one row's forward pass through dense layers."""
    return sum(a * b for a, b in pairwise(sizes))


def _trained(*sizes: int) -> int:
    """Those of its forward and backward passes. The inputs need no gradient."""
    return 3 * _dense(*sizes) - sizes[0] * sizes[1]


def _cmnist(spec: Spec, ours: bool) -> float:
    runs = len(spec["penalty_weights"])
    shared = (runs - 1) * spec["onset"] * ours
    layers = 196 if ours else 392, spec["width"], spec["width"], 1
    return (runs * spec["steps"] - shared) * 50_000 * _trained(*layers)


def _tabular(spec: Spec, ours: bool) -> float:
    rows = spec["seeds"] * spec["weights"] * spec["steps"] * spec["domains"] * spec["rows"]
    return rows * _trained(spec["columns"], spec["width"], 1)


def _sac(spec: Spec, ours: bool) -> float:
    features, both = spec["features"], spec["features"] + spec["actions"]
    encoder = spec["obs"], *[spec["encoder_width"]] * 2, features
    hidden, small = [spec["width"]] * 2, [spec["reward_width"]] * 2
    critics, actor = 2 * _dense(both, *hidden, 1), (features, *hidden, 2 * spec["actions"])
    target = 2 * _dense(*encoder) + _dense(*actor) + critics
    model = _trained(*encoder) / 3 + 3 * (_dense(both, *small, features) + _dense(features, *small))
    improve = (_trained(*actor) + 2 * critics) / spec["actor_every"]
    # rexjax keeps the actor's outputs on the two observations that a sequence's steps share.
    target -= ours * 2 * (_dense(*encoder) + _dense(*actor)) // 3
    improve += ours * _dense(*actor) * (1 - 1 / spec["actor_every"])
    return 6 * spec["batch_size"] * (target + _trained(*encoder) + 3 * critics + model + improve)


_PRODUCTS: dict[str, Callable[[Spec, bool], float]] = {
    "cmnist": _cmnist,
    "tabular": _tabular,
    "tabular_batched": _tabular,
    "sac": _sac,
}


def flops(spec: Spec, ours: bool) -> float | None:
    """The operations in one side's matrix products, for the MLPs in float32."""
    counted = spec["work"] in _PRODUCTS and "precision" not in spec
    return 2 * _PRODUCTS[spec["work"]](spec, ours) if counted else None
