"""Cutting images into a kernel's patches, a cache-sized chunk of images at a time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

# Rows to add above and below, then columns on the left and right.
Padding = tuple[tuple[int, int], tuple[int, int]]
_CHUNK_BYTES = 8 * 2**20


def taps(x: jax.Array, size: int, stride: int, padding: Padding) -> list[jax.Array]:
    """The inputs under each cell of the kernel. No slice is strided: their gradients are slow."""
    out = [
        (n + sum(pad) - size) // stride + 1 for n, pad in zip(x.shape[1:3], padding, strict=True)
    ]
    cells = [n + (size - 1) // stride for n in out]
    edges = [
        (low, stride * count - n - low, 0)
        for (low, _), count, n in zip(padding, cells, x.shape[1:3], strict=True)
    ]
    padded = jax.lax.pad(x, jnp.zeros((), x.dtype), [(0, 0, 0), *edges, (0, 0, 0)])
    grid = padded.reshape(len(x), cells[0], stride, cells[1], stride, -1)
    phases = {(a, b): grid[:, :, a, :, b] for a in range(stride) for b in range(stride)}
    return [
        phases[i % stride, j % stride][
            :, i // stride : i // stride + out[0], j // stride : j // stride + out[1]
        ]
        for i in range(size)
        for j in range(size)
    ]


def flat(x: jax.Array) -> jax.Array:
    """Joins all axes but the last."""
    return x.reshape(-1, x.shape[-1])


def in_chunks(function: Callable[[Any, Any], Any], total: Any, images: Any, each: int) -> Any:
    """Scans `function(total, chunk) -> (total, chunk)` over images that take `each` bytes."""
    rows = len(jax.tree.leaves(images)[0])
    size = min(max(_CHUNK_BYTES // each, 1), rows)
    if size == rows:
        return function(total, images)
    size = next((n for n in range(size, size // 2, -1) if rows % n == 0), size)

    def split(a: jax.Array) -> jax.Array:
        return jnp.pad(a, [(0, -rows % size), *[(0, 0)] * 3]).reshape(-1, size, *a.shape[1:])

    total, chunks = jax.lax.scan(function, total, jax.tree.map(split, images))
    return total, jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:rows], chunks)
