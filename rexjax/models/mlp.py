"""The multilayer perceptron of the paper's experiments."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
from flax import nnx
from jax.typing import ArrayLike

from rexjax.forward import Stateful
from rexjax.sweeps.space import Config

# Multiplies a batch of inputs by the first layer's kernel.
Project = Callable[[Any, jax.Array], jax.Array]
ACTIVATIONS = {"relu": jax.nn.relu, "tanh": jnp.tanh}


def dropout(key: jax.Array, x: jax.Array, rate: ArrayLike) -> jax.Array:
    """Dropout with a rate that may be traced, rounded to a multiple of 1/256.

    It spends one random byte on a unit, not four: on a CPU, random bits cost as much as the layer.
    """
    words = jax.random.bits(key, (-(-x.size // 4),), jnp.uint32)
    draws = jax.lax.bitcast_convert_type(words, jnp.uint8).reshape(-1)[: x.size].reshape(x.shape)
    level = jnp.minimum(jnp.round(jnp.asarray(rate) * 256), 255)
    return jnp.where(draws >= level.astype(jnp.uint8), x * (256 / (256 - level)), 0)


class MLP(nnx.Module):
    """Dense layers with Xavier-uniform weights and zero biases. With one layer it is linear."""

    def __init__(self, sizes: list[int], activation: str, rngs: nnx.Rngs) -> None:
        xavier = nnx.initializers.xavier_uniform()
        self.activation = activation
        self.layers = nnx.List(
            nnx.Linear(a, b, kernel_init=xavier, rngs=rngs) for a, b in pairwise(sizes)
        )

    def __call__(
        self, x: Any, project: Project, noise: Callable[[int, jax.Array], jax.Array]
    ) -> jax.Array:
        first, *rest = self.layers
        assert first.bias is not None
        hidden = project(x, first.kernel[...]) + first.bias[...]
        for index, layer in enumerate(rest):
            hidden = layer(noise(index, ACTIVATIONS[self.activation](hidden)))
        return hidden


def mlp(
    settings: Config,
    inputs: int,
    outputs: int,
    project: Project = jnp.matmul,
    augment: Callable[[jax.Array, Any], Any] = lambda key, x: x,
) -> tuple[Callable[[jax.Array], Any], Stateful]:
    """Returns `(init, apply)` for a run's settings. `augment` alters the inputs in training."""
    sizes = [inputs, *[settings["width"]] * settings["depth"], outputs]

    def build(key: jax.Array) -> MLP:
        return MLP(sizes, settings["activation"], nnx.Rngs(params=key))

    graph, _ = nnx.split(nnx.eval_shape(lambda: build(jax.random.key(0))))

    def apply(params: Any, state: Any, x: Any, key: jax.Array, training: bool) -> tuple[Any, Any]:
        def noise(index: int, hidden: jax.Array) -> jax.Array:
            if not (training and "dropout" in settings):
                return hidden
            return dropout(jax.random.fold_in(key, index + 1), hidden, settings["dropout"])

        x = augment(jax.random.fold_in(key, 0), x) if training else x
        return nnx.merge(graph, params)(x, project, noise), state

    return lambda key: nnx.to_pure_dict(nnx.state(build(key))), Stateful(apply)
