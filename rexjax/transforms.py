"""Optax transformations."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike


class RestartState(NamedTuple):
    step: jax.Array
    inner: optax.OptState


def restart_at(
    optimizer: optax.GradientTransformation, step: ArrayLike
) -> optax.GradientTransformationExtraArgs:
    """Resets `optimizer` to its initial state just before update number `step`, counted from 0.

    DomainBed restarts Adam when the penalty switches on, because its moments were measured on
    gradients of another size. Schedules inside `optimizer` start again too. `step` may be traced.

    >>> optimizer = restart_at(optax.sgd(1.0, momentum=0.5), step=2)
    >>> state = optimizer.init(0.0)
    >>> for _ in range(3):
    ...     update, state = optimizer.update(jnp.array(1.0), state)
    ...     print(update)
    -1.0
    -1.5
    -1.0
    """
    inner = optax.with_extra_args_support(optimizer)

    def init(params: optax.Params) -> RestartState:
        return RestartState(jnp.zeros((), jnp.int32), inner.init(params))

    def update(
        updates: optax.Updates, state: Any, params: optax.Params | None = None, **extra: Any
    ) -> tuple[optax.Updates, RestartState]:
        fresh = inner.init(jax.tree.map(jnp.zeros_like, updates) if params is None else params)
        current = jax.tree.map(
            lambda new, old: jnp.where(state.step == step, new, old), fresh, state.inner
        )
        updates, current = inner.update(updates, current, params, **extra)
        return updates, RestartState(optax.safe_increment(state.step), current)

    return optax.GradientTransformationExtraArgs(init, update)
