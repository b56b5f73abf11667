"""Keeps XLA from merging operations that are faster apart."""

from collections.abc import Callable

import jax
from jax.experimental.xla_metadata import set_xla_metadata


def apart(function: Callable[..., jax.Array], *arguments: jax.Array) -> jax.Array:
    """Calls a function so that XLA merges none of it with its neighbours.

    On a CPU, a merged reshape puts a division in the innermost loop, and a merged sum is repeated
    for each of its readers. `jax.lax.optimization_barrier` does not prevent either there.
    """
    return set_xla_metadata(jax.jit(function)(*arguments), inlineable="false")
