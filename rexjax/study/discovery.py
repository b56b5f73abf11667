"""XRM and EIIL: domains for rows that have none, from the mistakes of a model."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rexjax.core.errors import InputError, check_choice
from rexjax.study.data import encoded
from rexjax.study.learners import Stepped, checked, maker
from rexjax.study.metrics import log_shares

TASKS = ("classification", "regression")
# The models learn from at most this many rows, and then mark them all.
_ROWS = 10_000
# More classes than this, among numbers that hardly repeat, are a regression's values.
_CLASSES = 20


class Marked(NamedTuple):
    """Each row's domain, and the `[row, output]` logits or values of the model that marked it."""

    ids: np.ndarray
    outputs: np.ndarray


def _targets(y: ArrayLike, task: str | None) -> tuple[np.ndarray, int]:
    if task is not None:
        check_choice("task", task, TASKS)
    y = np.asarray(y)
    if not y.ndim or len(y) < 4:
        raise InputError("y needs a label for each row, and there must be four rows or more.")
    if task is None and y.dtype.kind in "iuf":
        distinct = np.unique(y[np.isfinite(y)])
        many = len(distinct) > max(_CLASSES, len(y) // 5)
        task = TASKS[bool(many or (len(distinct) > 2 and np.any(distinct % 1)))]
    if task == "regression":
        if not np.isfinite(values := encoded(y, "regression")[0]).all():
            raise InputError("y holds NaN or infinity. Leave such rows out.")
        return values, 0
    labels, codes = np.unique(encoded(y, "multiclass")[0], return_inverse=True)
    return codes.astype(np.int32), len(labels)


def _train(
    learners: Sequence[Stepped], y: np.ndarray, classes: int, steps: int, batch_size: int, seed: int
) -> np.ndarray:
    """Trains each learner on its own part of the rows, and returns the labels as they end.

    Of two, each one's confident answers on the other's rows replace those rows' labels.
    """
    if min(steps, batch_size) < 1:
        raise InputError(f"steps and batch_size must be 1 or more, got {steps} and {batch_size}.")
    rng, labels = np.random.default_rng(seed), y.copy()
    read = rng.permutation(len(y))[:_ROWS]
    for _ in range(steps):
        places = rng.integers(len(read), size=batch_size)
        rows, owner = read[places], places % len(learners)
        weights = 1 / np.bincount(labels[read])[labels[rows]] if classes else np.ones(batch_size)
        own = (weights * (owner == index) for index in range(len(learners)))
        found = [
            learner.step(rows, labels[rows], (each / (each.sum() or 1)).astype(np.float32))
            for learner, each in zip(learners, own, strict=True)
        ]
        if not all(np.isfinite(each).all() for each in found):
            raise InputError("the model diverged. Try a lower learning_rate.")
        if len(learners) == 2:
            held_out = np.exp(log_shares(np.where(owner[:, None], *found)))
            flip = rng.random(batch_size) < (held_out.max(axis=1) * classes - 1) / (classes - 1)
            labels[rows[flip]] = held_out.argmax(axis=1)[flip]
    return labels


def cross_mistakes(
    x: Any,
    y: ArrayLike,
    model: Callable[..., Any] | None = None,
    learning_rate: float | Sequence[float] | None = None,
    steps: int = 300,
    batch_size: int = 512,
    seed: int = 0,
    task: str | None = "classification",
) -> Marked:
    """`xrm`, with the twins' mean log probabilities."""
    labels, classes = _targets(y, task)
    if not classes:
        raise InputError(
            "xrm flips class labels, and y looks like a regression's values. Use eiil, or cut y "
            "into classes, as with y > np.median(y)."
        )
    make = maker(x, len(labels), classes, model)

    def run(rate: float | None) -> tuple[tuple[bool, int], Marked]:
        twins = [make(rate, 2 * seed + index) for index in range(2)]
        last = _train(twins, labels, classes, steps, batch_size, seed)
        first, second = (log_shares(twin.outputs()) for twin in twins)
        wrong = (first.argmax(axis=1) != labels) | (second.argmax(axis=1) != labels)
        sound = len(np.unique(last)) == classes and wrong.mean() < 1 - 1 / classes
        merit = bool(sound), int(np.sum(last != labels))
        return merit, Marked(wrong.astype(np.int32), (first + second) / 2)

    rates = [None] if learning_rate is None else np.ravel(learning_rate).tolist() or [None]
    return max(map(run, rates), key=lambda found: found[0])[1]


def xrm(
    x: Any,
    y: ArrayLike,
    model: Callable[..., Any] | None = None,
    *,
    learning_rate: float | Sequence[float] | None = None,
    steps: int = 300,
    batch_size: int = 512,
    seed: int = 0,
) -> np.ndarray:
    """Cross-risk minimisation: each row's domain, 1 if either of two twins gets it wrong, else 0.

    Each twin learns from a random half of the rows, with the classes weighted equally. At each
    step a row's label becomes the answer of the twin that does not learn from it, with probability
    `(p - 1/K) * K / (K - 1)`, where `p` is that answer's probability and `K` the number of classes.
    The twins so talk each other into the easiest rule. In the end a row's domain is
    `[argmax twin_a(x) != y] or [argmax twin_b(x) != y]`, with its first label `y`.

    It returns two domains whether or not the easiest rule is a shortcut. It refuses a regression.
    Reference: Pezeshki et al., Discovering Environments with XRM, 2024.

    Args:
      x: an array, or a tuple or dict of them, with a row for each label.
      y: class labels, of any kind.
      model: a function that makes a fresh model, as for `Task`. It has a logit for each label, in
        sorted order, or one for two, and is trained by Adam. Its first outputs are subtracted, in
        place of the paper's calibration. By default SGD trains a linear model of the standardised
        inputs.
      learning_rate: by default 0.003 for your model, and 0.1 for the linear one. Of several, it
        takes the one that flips the most labels, as the paper does, unless that empties a class or
        leaves the twins no better than chance.
      steps: of training, on at most 10,000 of the rows.
      batch_size: rows in a step, for both twins together.
      seed: decides the halves, the batches, the flips and the first weights.

    Returns:
      Each row's domain, 0 or 1, as a NumPy array.

    >>> rng = np.random.default_rng(0)
    >>> y, odd = rng.random((2, 1000)) < [[0.5], [0.1]]
    >>> x = np.column_stack([y + rng.normal(size=1000), y ^ odd])
    >>> bool(np.all(xrm(x, y) == odd))
    True
    """
    return cross_mistakes(x, y, model, learning_rate, steps, batch_size, seed, None).ids


def by_scale_gradient(
    x: Any,
    y: ArrayLike,
    model: Callable[..., Any] | None = None,
    outputs: ArrayLike | None = None,
    learning_rate: float | None = None,
    steps: int = 100,
    batch_size: int = 512,
    seed: int = 0,
    task: str | None = "classification",
) -> Marked:
    """`eiil`, with the reference model's outputs."""
    targets, classes = _targets(y, task)
    if outputs is None:
        if not classes and model is None:
            targets = (targets - targets.mean()) / (targets.std() or 1)
        reference = maker(x, len(targets), classes, model)(learning_rate, seed)
        _train([reference], targets, classes, steps, batch_size, seed)
        outputs = reference.outputs()
    elif model is not None:
        raise InputError("give eiil a model to train, or a trained model's outputs, but not both.")
    z = checked(np.asarray(outputs, float), len(targets), classes)
    if not np.isfinite(z).all():
        raise InputError("the reference model's outputs hold NaN or infinity.")
    if not classes:
        return Marked(((z[:, 0] - targets) * z[:, 0] > 0).astype(np.int32), z)
    z = log_shares(z)
    slopes = np.sum(np.exp(z) * (z - z[np.arange(len(z)), targets, None]), axis=1)
    return Marked((slopes > 0).astype(np.int32), z)


def eiil(
    x: Any,
    y: ArrayLike,
    model: Callable[..., Any] | None = None,
    *,
    outputs: ArrayLike | None = None,
    task: str | None = None,
    learning_rate: float | None = None,
    steps: int = 100,
    batch_size: int = 512,
    seed: int = 0,
) -> np.ndarray:
    """Environment inference for invariant learning: each row's domain, 0 or 1.

    The domains are those in which a reference model `f` has the largest IRM penalty. With each
    row's `g = d/dw loss(w * f(x), y)` at `w = 1`, and its share `q` in domain 1, the penalty is
    `mean(q * g)² + mean((1 - q) * g)²`. The paper climbs it by gradients. It is convex in `q`, and
    its exact maximum, which this returns, is `q = [g > 0]`: the rows whose outputs are too bold.

    It returns two domains whether or not the reference model takes a shortcut.
    Reference: Creager et al., Environment Inference for Invariant Learning, 2021.

    Args:
      x: an array, or a tuple or dict of them, with a row for each label.
      y: class labels of any kind, or a regression's values, whose loss is the squared error.
      model: makes the reference model, as for `xrm`. It is trained briefly by ERM, with the classes
        weighted equally. By default it is linear.
      outputs: the logits or values of a reference model that you have trained. `x` is then unused.
      task: "classification" or "regression"; by default, from the values of `y`.
      learning_rate: by default 0.003 for your model, and 0.1 for the linear one.
      steps: of training, on at most 10,000 of the rows.
      batch_size: rows in a step.
      seed: decides the batches and the first weights.

    Returns:
      Each row's domain, 0 or 1, as a NumPy array.

    >>> eiil(None, [1, 1, 0, 0], outputs=[2.0, -1.0, -3.0, 0.5])
    array([0, 1, 0, 1], dtype=int32)
    """
    how = learning_rate, steps, batch_size, seed
    return by_scale_gradient(x, y, model, outputs, *how, task).ids
