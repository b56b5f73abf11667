"""Two-dimensional convolution that stays fast on a CPU under `vmap` and inside `scan`.

There, XLA's own is up to 15 times slower than outside them. On a CPU this one multiplies patches by
the kernel instead, a few images at a time so that the patches stay in the cache. Other platforms
get XLA's.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

# Rows to add above and below, then columns on the left and right.
Padding = tuple[tuple[int, int], tuple[int, int]]
_CHUNK_BYTES = 4 * 2**20


def _taps(x: jax.Array, size: int, stride: int, padding: Padding) -> list[jax.Array]:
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


def _patches(x: jax.Array, size: int, stride: int, padding: Padding) -> jax.Array:
    return jnp.concatenate(_taps(x, size, stride, padding), axis=-1)


def _flat(x: jax.Array) -> jax.Array:
    return x.reshape(-1, x.shape[-1])


def _product(x: jax.Array, kernel: jax.Array, stride: int, padding: Padding) -> jax.Array:
    patches = _patches(x, len(kernel), stride, padding)
    return (_flat(patches) @ _flat(kernel)).reshape(*patches.shape[:3], -1)


def _in_chunks(function: Callable[[Any, Any], Any], total: Any, images: Any, each: int) -> Any:
    """Scans `function(total, chunk) -> (total, chunk)` over images that take `each` bytes."""
    rows = len(jax.tree.leaves(images)[0])
    size = min(max(_CHUNK_BYTES // each, 1), rows)
    if size == rows:
        return function(total, images)
    size = next((n for n in range(size, size // 2, -1) if rows % n == 0), size)

    def split(a: jax.Array) -> jax.Array:
        return jnp.pad(a, [(0, -rows % size), *[(0, 0)] * 3]).reshape(-1, size, *a.shape[1:])

    total, chunks = jax.lax.scan(function, total, jax.tree.map(split, images))
    return total, chunks.reshape(-1, *chunks.shape[2:])[:rows]


def _patch_bytes(x: jax.Array, kernel: jax.Array, stride: int) -> int:
    return math.prod(x.shape[1:]) * len(kernel) ** 2 // stride**2 * x.dtype.itemsize + 1


@functools.partial(jax.custom_vjp, nondiff_argnums=(2, 3))
def _dense(x: jax.Array, kernel: jax.Array, stride: int, padding: Padding) -> jax.Array:
    def chunk(_: None, images: jax.Array) -> tuple[None, jax.Array]:
        return None, _product(images, kernel, stride, padding)

    return _in_chunks(chunk, None, x, _patch_bytes(x, kernel, stride))[1]


def _backward(stride: int, padding: Padding, saved: Any, grad: jax.Array) -> tuple[Any, Any]:
    x, kernel = saved
    size, _, inputs, outputs = kernel.shape
    rest: Any = tuple((size - 1 - low, size - 1 - high) for low, high in padding)
    turned = kernel[::-1, ::-1].swapaxes(2, 3)

    def chunk(total: jax.Array, pair: Any) -> tuple[jax.Array, jax.Array]:
        images, grads = pair
        if stride == 1 and outputs <= 2 * inputs:  # One set of patches serves both gradients.
            patches = _flat(_patches(grads, size, 1, rest))
            own = (patches.T @ _flat(images)).reshape(turned.shape)[::-1, ::-1].swapaxes(2, 3)
            return total + own, (patches @ _flat(turned)).reshape(images.shape)
        back, own = jax.vjp(lambda a, k: _product(a, k, stride, padding), images, kernel)[1](grads)
        return total + own, back

    each = _patch_bytes(x, kernel, stride)
    return _in_chunks(chunk, jnp.zeros_like(kernel), (x, grad), each)[::-1]


_dense.defvjp(lambda x, kernel, *rest: (_dense(x, kernel, *rest), (x, kernel)), _backward)


def _on_cpu(x: jax.Array, kernel: jax.Array, stride: int, padding: Padding) -> jax.Array:
    if kernel.shape[2] != x.shape[3]:
        taps = _taps(x, len(kernel), stride, padding)
        terms = (
            tap * cell[None, None, None] for tap, cell in zip(taps, _flat(kernel), strict=True)
        )
        return functools.reduce(jnp.add, terms)
    return (_product if len(kernel) == 1 else _dense)(x, kernel, stride, padding)


def native(x: jax.Array, kernel: jax.Array, stride: int, padding: Padding) -> jax.Array:
    """`convolve`, by XLA's own convolution."""
    return jax.lax.conv_general_dilated(
        x,
        kernel,
        (stride, stride),
        padding,
        dimension_numbers=("NHWC", "HWIO", "NHWC"),
        feature_group_count=x.shape[3] // kernel.shape[2],
    )


@functools.partial(jax.jit, static_argnums=(2, 3))
def convolve(x: jax.Array, kernel: jax.Array, stride: int, padding: Padding) -> jax.Array:
    """Convolves `[image, height, width, channel]` with a square `[row, column, in, out]` kernel.

    A kernel whose `in` is 1 and whose `out` is the channels of `x` acts on each channel by itself.
    """
    options: dict[str, Any] = {"stride": stride, "padding": padding}
    return jax.lax.platform_dependent(
        x,
        kernel,
        cpu=functools.partial(_on_cpu, **options),
        default=functools.partial(native, **options),
    )
