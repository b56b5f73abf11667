"""The models that discovery trains a step at a time: a linear one in NumPy, or a user's own."""

import functools
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import optax

from rexjax.core.errors import InputError
from rexjax.core.forward import Apply, forward
from rexjax.engine import training
from rexjax.engine.recipe import Trained
from rexjax.study import models
from rexjax.study.metrics import log_shares

# SGD's rate for the linear model, and Adam's for a user's.
_LINEAR_RATE, _OWN_RATE = 0.1, 3e-3


class Stepped(Protocol):
    """A model of some rows. Its outputs are `[row, output]` logits, or a regression's values."""

    def step(self, rows: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Lowers the weighted loss on these rows, and returns their outputs from before."""

    def outputs(self) -> np.ndarray:
        """Those of every row."""


def scaled(x: np.ndarray) -> np.ndarray:
    """Centred columns of a spread near 1. One that is nearly always the same is not blown up."""
    x = x.reshape(len(x), -1)
    size = np.abs(x).max(axis=0).astype(float)
    x = np.divide(x, np.where(size, size, 1), out=np.empty(x.shape, np.float32), casting="unsafe")
    x -= x.mean(axis=0, dtype=float)
    floor = 1e-3 * np.square(np.ptp(x, axis=0)) + 1e-12
    x /= np.sqrt(np.einsum("ij,ij->j", x, x) / len(x) + floor)
    return x


def checked(outputs: np.ndarray, rows: int, classes: int) -> np.ndarray:
    """A model's outputs as `[row, output]`. With no `classes`, they are a regression's."""
    widths = {max(classes, 1), 1 if classes == 2 else max(classes, 1)}
    if outputs.shape[:1] != (rows,) or outputs.size not in {rows * width for width in widths}:
        what = f"a logit for each of the {classes} classes" if classes else "one value"
        raise InputError(f"the model must give each row {what}; got the shape {outputs.shape}.")
    return outputs.reshape(rows, -1)


class _Linear:
    """SGD with momentum, from zero. `scale` makes the largest variance 1, so one rate suits all."""

    def __init__(self, x: np.ndarray, scale: float, classes: int, rate: float) -> None:
        self._x, self._classes, self._rates = x, classes, (rate * scale, rate)
        width = max(classes, 1)
        self._params = [np.zeros(shape, np.float32) for shape in ((x.shape[1], width), width)]
        self._speeds = [np.zeros_like(each) for each in self._params]

    def step(self, rows: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        outputs = (x := self._x[rows]) @ self._params[0] + self._params[1]
        if self._classes:
            errors = np.exp(log_shares(outputs)) - (y[:, None] == np.arange(self._classes))
        else:
            errors = outputs - y[:, None].astype(np.float32)
        errors *= weights[:, None]
        for index, gradient in enumerate((x.T @ errors, errors.sum(axis=0))):
            self._speeds[index] = 0.9 * self._speeds[index] + gradient
            self._params[index] -= self._rates[index] * self._speeds[index]
        return outputs

    def outputs(self) -> np.ndarray:
        return self._x @ self._params[0] + self._params[1]


def _adam_step(apply: Apply, classes: int, carried: Any, batch: Any, rate: Any) -> Any:
    (model, start, moments, key), (x, y, weights) = carried, batch
    key, noise = jax.random.split(key)
    base, _, state = forward(apply, start.params, start.model_state, x, noise, True)

    def loss(params: Any) -> Any:
        outputs, _, moved = forward(apply, params, model.model_state, x, noise, True)
        outputs = (outputs - base).reshape(len(y), -1).astype(jnp.float32)
        if not classes:
            return weights @ jnp.square(outputs[:, 0] - y), (outputs, moved)
        logits = jnp.pad(outputs, ((0, 0), (classes - outputs.shape[1], 0)))
        return weights @ optax.softmax_cross_entropy_with_integer_labels(logits, y), (logits, moved)

    gradient, (outputs, moved) = jax.grad(loss, has_aux=True)(model.params)
    updates, moments = optax.adam(rate).update(gradient, moments)
    model = Trained(optax.apply_updates(model.params, updates), moved)
    return (model, Trained(start.params, state), moments, key), outputs


class _Own:
    """Adam. The untrained model's outputs are subtracted, lest twins talk each other into those."""

    def __init__(self, x: Any, classes: int, model: Any, rate: float, seed: int) -> None:
        key, row = jax.random.key(seed), jax.tree.map(lambda a: a[:1], x)
        self._apply, start = models.split(models.make(model, key, {}, row))
        checked(np.asarray(forward(self._apply, *start, row, key, False)[0]), 1, classes)
        self._x, self._rate = x, rate
        self._carried = start, start, optax.adam(rate).init(start.params), key
        self._step = jax.jit(functools.partial(_adam_step, self._apply, classes))

    def step(self, rows: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        batch = jax.tree.map(lambda a: a[rows], self._x), y, weights
        self._carried, outputs = self._step(self._carried, batch, self._rate)
        return np.asarray(outputs)

    def outputs(self) -> np.ndarray:
        now, base = (
            np.asarray(training.predict(self._apply, params, self._x, model_state=state), float)
            for params, state in self._carried[:2]
        )
        return (now - base).reshape(len(now), -1)


def _largest_variance(x: np.ndarray) -> float:
    axis = np.random.default_rng(0).standard_normal(x.shape[1], np.float32)
    for _ in range(10):
        axis = x @ (axis / (np.linalg.norm(axis) or 1)) @ x / len(x)
    return float(np.linalg.norm(axis))


def maker(x: Any, rows: int, classes: int, model: Any) -> Callable[[float | None, int], Stepped]:
    """Checks the inputs, and returns a function from a learning rate and a seed to a learner."""
    leaves = jax.tree.leaves(x := models.as_inputs(x))
    if {len(leaf) for leaf in leaves} != {rows} or not all(leaf.size for leaf in leaves):
        raise InputError(f"x needs a row of numbers for each of the {rows} labels.")
    if not all(np.isfinite(leaf).all() for leaf in leaves):
        raise InputError("x holds NaN or infinity. Fill or drop those rows.")
    if model is None:
        x = np.hstack([*map(scaled, leaves)]) if len(leaves) > 1 else scaled(leaves[0])
        scale = 1 / max(_largest_variance(x[:: rows // 2000 + 1]), 0.1)
    else:
        models.check_maker(model)

    def make(rate: float | None, seed: int) -> Stepped:
        if rate is not None and not 0 < rate < np.inf:
            raise InputError(f"learning_rate must be above 0, got {rate}.")
        if model is None:
            return _Linear(x, scale, classes, rate or _LINEAR_RATE)
        return _Own(x, classes, model, rate or _OWN_RATE, seed)

    return make
