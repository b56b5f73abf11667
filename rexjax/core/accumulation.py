"""Exact gradient accumulation: the objective sees the whole batch, the model a part at a time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from rexjax.core.protocol import Outputs, from_rows
from rexjax.core.risks import Risks, from_totals, to_totals


def join(parts: Any) -> Any:
    """From `[part, line, row, ...]` arrays to `[line, row, ...]`, the parts in order."""
    return jax.tree.map(lambda a: a.swapaxes(0, 1).reshape(a.shape[1], -1, *a.shape[3:]), parts)


def accumulate(function: Callable[..., Any], micro_batches: Any, *, state: Any = None) -> Any:
    """The `Outputs` or `Risks` of a whole batch, from one micro-batch's activations at a time.

    Call it inside the function that you differentiate. The gradient is then that of the whole
    batch, which the mean of the micro-batches' gradients is not. The backward pass runs each
    micro-batch again. An objective that runs the model itself, such as Mixup, cannot be used.

    >>> from rexjax.core.risks import domain_risks
    >>> losses = jnp.array([[[1.0], [5.0]], [[3.0], [7.0]]])  # [micro-batch, domain, row]
    >>> accumulate(domain_risks, losses).values.tolist()
    [2.0, 6.0]

    Args:
      function: from a micro-batch to its `Outputs`, or to its `Risks`.
      micro_batches: arrays that lead with `[micro-batch]`. Put random keys among them.
      state: such as batch statistics. If given, `function(state, micro_batch)` returns `(state,
        result)`, and so does this.

    Returns:
      What `function` would return for the whole batch.
    """

    def one(carried: Any, batch: Any) -> tuple[Any, Any]:
        carried, found = (None, function(batch)) if state is None else function(carried, batch)
        if isinstance(found, Outputs):
            return carried, (found.local, jnp.asarray(found.regularizer))
        if not isinstance(found, Risks):
            raise ValueError(
                f"accumulate's function must return Outputs or Risks, got {type(found).__name__}: "
                "a penalty is taken afterwards, of the whole batch."
            )
        return carried, found

    moved, parts = jax.lax.scan(jax.checkpoint(one, prevent_cse=False), state, micro_batches)
    if isinstance(parts, Risks):
        whole: Any = from_totals(*(each.sum(axis=0) for each in to_totals(parts)))
    else:
        whole = from_rows(join(parts[0]), parts[1].mean(axis=0))
    return whole if state is None else (moved, whole)
