"""What is timed: each work's settings, which both sides are given, its target, and its size."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

Spec = dict[str, Any]


class Work(NamedTuple):
    """One line of the report.

    Attributes:
      ours, baseline: each side's spec. Its "work" names the function that runs it.
      target: how many times faster rexjax should be, if there is a target.
      whole: whether start-up and compilation count. If not, the figure is one step's.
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
_CNN: Spec = {"work": "cnn", "batch_size": 64, "steps": 5, "runs": 1}
_SAC: Spec = {"work": "sac", "obs": 25, "actions": 6, "features": 50}
_SAC_CPU = _SAC | {"batch_size": 43, "width": 128, "encoder_width": 128, "reward_width": 64}
_SAC_CPU |= {"actor_every": 2, "steps": 200}
_SAC_PAPER = _SAC | {"batch_size": 256, "width": 1024, "encoder_width": 512, "reward_width": 200}
_SAC_PAPER |= {"actor_every": 1, "steps": 4}

WORKS = {
    "cmnist": Work(_PAPER, _PAPER, 2),
    # The baseline's eight runs are independent and equal in cost, so it makes one.
    "cmnist_weights": Work(_EIGHT, _PAPER, 2.5),
    "cmnist_68": Work({"work": "quick"}, _PAPER, 20),
    "sem": Work(_SEM, _SEM, 300),
    "tabular": Work(_TABULAR, _TABULAR, 10),
    "tabular_batched": Work(_TABULAR, _TABULAR | {"work": "tabular_batched"}, None),
    "cnn": Work(_CNN, _CNN, 1, whole=False),
    "cnn_channels_last": Work(_CNN, _CNN | {"channels_last": True}, 1, whole=False),
    "cnn_vmap": Work(_CNN | {"runs": 2}, _CNN, None, whole=False),
    "sac_cpu": Work(_SAC_CPU, _SAC_CPU, 1.5, whole=False),
    "sac_paper": Work(_SAC_PAPER, _SAC_PAPER, 1.5, whole=False),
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


def _cnn(spec: Spec, ours: bool) -> float:
    last_two = 2 * 14**2 * 128 * 128 * (4 if ours else 9)  # Winograd's needs 4 of the 9.
    return 2 * spec["batch_size"] * (2 * 28**2 * 18 * 64 + 3 * (14**2 * 9 * 64 * 128 + last_two))


def _sac(spec: Spec, ours: bool) -> float:
    features, both = spec["features"], spec["features"] + spec["actions"]
    encoder = spec["obs"], *[spec["encoder_width"]] * 2, features
    hidden, small = [spec["width"]] * 2, [spec["reward_width"]] * 2
    critics, actor = 2 * _dense(both, *hidden, 1), (features, *hidden, 2 * spec["actions"])
    target = 2 * _dense(*encoder) + _dense(*actor) + critics
    model = _trained(*encoder) / 3 + 3 * (_dense(both, *small, features) + _dense(features, *small))
    improve = (_trained(*actor) + 2 * critics) / spec["actor_every"]
    return 6 * spec["batch_size"] * (target + _trained(*encoder) + 3 * critics + model + improve)


_PRODUCTS: dict[str, Callable[[Spec, bool], float]] = {
    "cmnist": _cmnist,
    "tabular": _tabular,
    "tabular_batched": _tabular,
    "cnn": _cnn,
    "sac": _sac,
}


def flops(spec: Spec, ours: bool) -> float | None:
    """The operations in one side's matrix products, where they are the bulk of the work."""
    return 2 * _PRODUCTS[spec["work"]](spec, ours) if spec["work"] in _PRODUCTS else None
