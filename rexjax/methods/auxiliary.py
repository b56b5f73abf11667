"""Small networks that an objective keeps in its state, and trains with an optimiser of its own."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import optax


class Auxiliary(NamedTuple):
    params: Any
    opt_state: optax.OptState

    def descend(
        self, optimizer: optax.GradientTransformation, loss: Callable[[Any], jax.Array]
    ) -> "Auxiliary":
        """One step on `loss(params)`, which must pass no gradient to the model."""
        updates, opt_state = optimizer.update(
            jax.grad(loss)(self.params), self.opt_state, self.params
        )
        return Auxiliary(optax.apply_updates(self.params, updates), opt_state)


def dense_layers(key: jax.Array, sizes: Sequence[int]) -> list[tuple[jax.Array, jax.Array]]:
    """Each layer's `(kernel, bias)`, uniform within `1 / sqrt(inputs)` as in PyTorch."""
    layers = []
    for index, (inputs, outputs) in enumerate(pairwise(sizes)):
        own = jax.random.fold_in(key, index)
        both = jax.random.uniform(own, (inputs + 1, outputs), minval=-1) * inputs**-0.5
        layers.append((both[:-1], both[-1]))
    return layers
