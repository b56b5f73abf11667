"""The encoder and the actor as functions of their layers, and a trained policy's file."""

import dataclasses
import os
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from rexjax.core.errors import InputError
from rexjax.io import tensor_file
from rexjax.io.tensor_file import POLICY, Layers, layer_tensors, stored_layers

_LOG_STD = (-5.0, 2.0)


def forward(layers: Any, x: jax.Array) -> jax.Array:
    """Dense layers with ReLU between them, on `[..., input]`."""
    hidden = x.reshape(-1, x.shape[-1])
    for index, (kernel, bias) in enumerate(layers):
        hidden = (jax.nn.relu(hidden) if index else hidden) @ kernel + bias[None]
    return hidden.reshape(*x.shape[:-1], -1)


def encode(encoder: Any, obs: jax.Array) -> jax.Array:
    """The features that the actor, the critics and the reward model share."""
    return jax.nn.relu(forward(encoder, obs))


def best_action(actor: Any, features: jax.Array) -> jax.Array:
    """The action at the middle of the actor's distribution."""
    return jnp.tanh(jnp.split(forward(actor, features), 2, axis=-1)[0])


def sample_action(actor: Any, features: jax.Array, key: jax.Array) -> tuple[jax.Array, jax.Array]:
    """An action from the actor's squashed Gaussian, and its log density."""
    return draw_action(forward(actor, features), key)


def draw_action(outputs: jax.Array, key: jax.Array) -> tuple[jax.Array, jax.Array]:
    """`sample_action`, from the actor's outputs."""
    mean, spread = jnp.split(outputs, 2, axis=-1)
    log_std = _LOG_STD[0] + (_LOG_STD[1] - _LOG_STD[0]) * (jnp.tanh(spread) + 1) / 2
    noise = jax.random.normal(key, mean.shape)
    raw = mean + jnp.exp(log_std) * noise
    log_slope = 2 * (jnp.log(2.0) - raw - jax.nn.softplus(-2 * raw))  # log(1 - tanh(raw)**2)
    return jnp.tanh(raw), jnp.sum(jax.scipy.stats.norm.logpdf(noise) - log_std - log_slope, axis=-1)


@dataclasses.dataclass(frozen=True, eq=False)
class Policy:
    """A policy from `rexjax control` and `rexjax.load_model`. Call it on `[..., observation]`.

    Attributes:
      about: the run's config. "copied" and "noise" say how it saw the task, and "action_repeat"
        for how many steps to hold each action.
    """

    encoder: Layers = dataclasses.field(repr=False)
    actor: Layers = dataclasses.field(repr=False)
    about: dict[str, Any]

    def __call__(self, obs: ArrayLike) -> jax.Array:
        seen, size = jnp.asarray(obs), len(self.encoder[0][0])
        if seen.shape[-1:] != (size,):
            raise InputError(
                f"this policy takes {size} values, the spurious ones included; got {seen.shape}."
            )
        return best_action(self.actor, encode(self.encoder, seen))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes one file, whole or not at all."""
        fields = {"encoder_layers": len(self.encoder), "about": self.about}
        tensor_file.write(Path(path), POLICY, layer_tensors([*self.encoder, *self.actor]), fields)


def restore(file: tensor_file.Contents) -> Policy:
    """The policy that `Policy.save` wrote."""
    layers, count = stored_layers(file.tensors), file.fields["encoder_layers"]
    return Policy(layers[:count], layers[count:], file.fields["about"])
