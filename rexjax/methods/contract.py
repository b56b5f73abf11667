"""What every method must do, checked on a tiny problem."""

import contextlib
from collections.abc import Iterator
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax

from rexjax.core.errors import InputError
from rexjax.core.forward import Blend, predictions, summaries
from rexjax.core.last_layer import last_layer
from rexjax.core.losses import loss_function
from rexjax.core.procedure import Learner, Procedure
from rexjax.core.protocol import Batch, Outputs, RiskObjective
from rexjax.core.readout import Extended, adapts, model_params
from rexjax.core.space import random_search
from rexjax.methods.base import Context, Method, TrainingRows, lacks
from rexjax.methods.registry import catalogue

_OUTPUTS = {"multiclass": 3, "binary": 1, "regression": 1}
_FEATURES = 4
# The last domain is absent, and the second is padded.
_MASK = np.arange(6) < np.array([[6], [4], [0]])
_RECIPE: dict[str, Any] = {
    "penalty_weight": 2.0,
    "reduce": "mean",
    "rescale": True,
    "restart": True,
}
_RECIPE |= {
    "learning_rate": 0.01,
    "steps": 4,
    "span": 4,
    "onset": 0,
    "l2": 0.0,
    "weight_decay": 0.0,
}


@contextlib.contextmanager
def _promise(method: Method[Any], promise: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise AssertionError(f"method {method.name!r} must {promise}.\n{error}") from error


def _labels(loss: str, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    classes = rng.integers(max(_OUTPUTS[loss], 2), size=shape, dtype=np.int32)
    return classes if loss == "multiclass" else classes.astype(np.float32)


def _apply(params: Any, x: Any) -> tuple[jax.Array, jax.Array]:
    features = jnp.tanh(x.reshape(*x.shape[:-3], 9) @ params[0])
    return features @ params[1], features


def _context(loss: str, params: Any, x: Any) -> Context:
    return Context(
        loss,
        jax.random.key(0),
        lambda: (_OUTPUTS[loss], _FEATURES),
        last_layer=lambda: last_layer(_apply, params, x),
        inputs=lambda: x,
        initial=lambda key: [each[::-1] for each in params],
    )


def _keeps_shapes(before: Any, after: Any, value: jax.Array, metrics: Any) -> None:
    chex.assert_trees_all_equal_shapes_and_dtypes(*jax.tree.map(jnp.asarray, (before, after)))
    chex.assert_rank([value, *map(jnp.asarray, metrics.values())], 0)


def _step(method: Method[Any], settings: dict[str, Any], loss: str, junk: Any, scale: Any) -> Any:
    """A loss and its gradient, or a procedure's result, on 3×3 images.

    Padding gets `junk`, and rows weigh `scale`.
    """
    method.require(lacks(loss))
    assert method.build is not None
    rng, key = np.random.default_rng(0), jax.random.key(0)
    x, labels = (
        rng.normal(size=(3, 6, 3, 3, 1)).astype(np.float32),
        jnp.asarray(_labels(loss, rng, (3, 6))),
    )
    sizes = (9, _FEATURES), (_FEATURES, _OUTPUTS[loss])
    params = [jnp.asarray(rng.normal(size=size).astype(np.float32) / 3) for size in sizes]
    objective = method.build(settings, _context(loss, params, x[0]))

    def run(params: Any, x: Any, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        return _apply(model_params(params), x.mixed() if isinstance(x, Blend) else x)

    def outputs_at(params: Any, inputs: Any) -> Outputs:
        logits, features = (
            a + junk * ~_MASK[..., None] * np.arange(1, a.shape[-1] + 1)[None, None]
            for a in run(params, x, key)
        )
        batch = Batch(params, lambda: jnp.asarray(inputs), run, key)
        losses = loss_function(loss)(logits, labels)
        return Outputs(losses, scale * _MASK, logits, labels, features, 0.0, batch)

    def total(params: Any) -> Any:
        assert not isinstance(objective, Procedure)
        state, given = objective.init(3), outputs_at(params, x)
        value, (moved, metrics) = objective.evaluate(state, jnp.int32(1), given)
        _keeps_shapes(state, moved, value, metrics)
        if not isinstance(objective, RiskObjective):
            return value, value
        risks = Outputs(given.risks.values[:, None], given.risks.counts[:, None])
        return value, objective.evaluate(state, jnp.int32(1), risks)[0]

    if not isinstance(objective, Procedure):
        return jax.value_and_grad(total, has_aux=True)(params)
    optimizer = optax.sgd(0.1, momentum=0.9)
    params, state = objective.init(3, params, optimizer)
    model, given = Learner.start(optimizer, params), x + junk * ~_MASK[..., None, None, None]
    value, (moved, kept, metrics) = objective.update(
        state, jnp.int32(1), outputs_at(params, given), model, optimizer
    )
    _keeps_shapes((model, state), (moved, kept), value, metrics)
    if isinstance(params, Extended):
        assert type(params.readout) is method.readout, "`readout` must be its Readout's class."
    context = summaries(_apply, moved.params, None, x[0])[:1] if adapts(params) else None
    logits = predictions(_apply, moved.params, None, x[1], context)
    chex.assert_shape(logits, (6, _OUTPUTS[loss]))
    return (value, value), (model_params(moved.params), logits)


def _check_objective(method: Method[Any], settings: dict[str, Any], loss: str, first: bool) -> None:
    static = {name for name, option in method.options.items() if option.static}
    numbers = {k: v for k, v in settings.items() if type(v) in (int, float) and k not in static}
    junk, scales = np.array([0.0, 3.0, 0.0]), np.array([1.0, 1.0, 2.0**-10])
    lanes = {name: np.array([value] * 3) for name, value in numbers.items()}, junk, scales
    both = jax.jit(jax.vmap(lambda own, *rest: _step(method, settings | own, loss, *rest)))
    with _promise(
        method,
        f"give a scalar loss and metrics, and keep its state's shapes, for the {loss} loss under "
        "jit, vmap and grad. An option that must be a Python number needs static=True",
    ):
        found = both(*lanes) if first else jax.eval_shape(both, *lanes)
    if not first:  # The other losses are only traced, which is much quicker.
        return
    (values, from_risks), _ = found = jax.device_get(found)
    with _promise(method, "have a finite loss and gradient when a domain is absent"):
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(found))
    with _promise(method, "read only the risks, as it is a RiskObjective"):
        np.testing.assert_allclose(from_risks[0], values[0], rtol=1e-4)
    ignored = "padding: the rows where outputs.mask is zero", "the scale of the rows' weights"
    for lane, what in enumerate(ignored, 1):
        with _promise(method, f"ignore {what}"):
            for each in jax.tree.leaves(found):
                tolerance = 1e-5 * np.abs(each[0]).max()
                np.testing.assert_allclose(each[lane], each[0], rtol=1e-3, atol=tolerance)


def _check_fit(method: Method[Any], settings: dict[str, Any], loss: str, first: bool) -> None:
    method.require(lacks(loss))
    assert method.fit is not None
    rng, outputs = np.random.default_rng(0), _OUTPUTS[loss]
    y = _labels(loss, rng, (90,))
    x = (rng.normal(size=(90, 3)) + y[:, None]).astype(np.float32)
    rows = TrainingRows(x, y, np.arange(90) // 30, loss, outputs, 0)
    with _promise(method, f"give {outputs} finite output(s) for each row, for the {loss} loss"):
        found = np.asarray(method.fit(settings, rows)(x[:7]), float)
        chex.assert_shape(found.reshape(len(found), -1), (7, outputs))
        assert np.isfinite(found).all()
    if first:
        with _promise(method, "give the same model for the same rows and seed"):
            np.testing.assert_allclose(method.fit(settings, rows)(x[:7]), found, atol=1e-6)


def check_method(method: Method[Any] | str) -> None:
    """Raises `AssertionError`, which says what is wrong, unless a method keeps the contract.

    An objective must work under `jit`, `vmap` and `grad` with its options traced, keep its state's
    shapes, and ignore padding, absent domains and the scale of row weights. So must a procedure,
    except under `grad`, and its model must then predict. A method that fits
    itself must give finite outputs of the right shape, the same each time. Either may refuse a
    loss with `InputError`, as long as it takes one. Its search must stay within its ranges.

    Args:
      method: a `Method`, or the name of a known one.
    """
    known = catalogue() if isinstance(method, str) else catalogue().plus([method])
    method = known[method if isinstance(method, str) else method.name]
    ranges = {name: each.search for name, each in method.options.items() if each.search is not None}
    for draw in random_search(20, **ranges):
        for name, value in draw.items():
            try:
                method.options[name].kind.check(name, value)
            except InputError as error:
                raise AssertionError(f"the search of {method.name!r} strays: {error}") from None
    settings = _RECIPE | {name: option.default for name, option in method.options.items()}
    refusals: list[str] = []
    for index, loss in enumerate(_OUTPUTS):
        try:
            check = _check_fit if method.fit else _check_objective
            check(method, settings, loss, len(refusals) == index)
        except InputError as error:
            refusals.append(str(error))
    if len(refusals) == len(_OUTPUTS):
        raise AssertionError(f"method {method.name!r} refuses every loss: {refusals[0]}")
