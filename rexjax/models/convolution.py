"""Two-dimensional convolution that stays fast on a CPU under `vmap` and inside `scan`.

There, XLA's own can be far slower than it is outside them. On a CPU this one multiplies patches by
the kernel instead, a few images at a time so that the patches stay in the cache. Other platforms
get XLA's.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp

from rexjax.models import winograd
from rexjax.models.patches import Padding, flat, in_chunks, taps


def _patches(x: jax.Array, size: int, stride: int, padding: Padding) -> jax.Array:
    return jnp.concatenate(taps(x, size, stride, padding), axis=-1)


def _product(x: jax.Array, kernel: jax.Array, stride: int, padding: Padding) -> jax.Array:
    patches = _patches(x, len(kernel), stride, padding)
    return (flat(patches) @ flat(kernel)).reshape(*patches.shape[:3], -1)


def _patch_bytes(x: jax.Array, kernel: jax.Array, stride: int) -> int:
    return math.prod(x.shape[1:]) * len(kernel) ** 2 // stride**2 * x.dtype.itemsize + 1


@functools.partial(jax.custom_vjp, nondiff_argnums=(2, 3))
def _dense(x: jax.Array, kernel: jax.Array, stride: int, padding: Padding) -> jax.Array:
    def chunk(_: None, images: jax.Array) -> tuple[None, jax.Array]:
        return None, _product(images, kernel, stride, padding)

    return in_chunks(chunk, None, x, _patch_bytes(x, kernel, stride))[1]


def _backward(stride: int, padding: Padding, saved: Any, grad: jax.Array) -> tuple[Any, Any]:
    x, kernel = saved
    size, _, inputs, outputs = kernel.shape
    rest: Any = tuple((size - 1 - low, size - 1 - high) for low, high in padding)
    turned = kernel[::-1, ::-1].swapaxes(2, 3)

    def chunk(total: jax.Array, pair: Any) -> tuple[jax.Array, jax.Array]:
        images, grads = pair
        if stride == 1 and outputs <= 2 * inputs:  # One set of patches serves both gradients.
            patches = flat(_patches(grads, size, 1, rest))
            own = (patches.T @ flat(images)).reshape(turned.shape)[::-1, ::-1].swapaxes(2, 3)
            return total + own, (patches @ flat(turned)).reshape(images.shape)
        back, own = jax.vjp(lambda a, k: _product(a, k, stride, padding), images, kernel)[1](grads)
        return total + own, back

    each = _patch_bytes(x, kernel, stride)
    return in_chunks(chunk, jnp.zeros_like(kernel), (x, grad), each)[::-1]


_dense.defvjp(lambda x, kernel, *rest: (_dense(x, kernel, *rest), (x, kernel)), _backward)


def _on_cpu(x: jax.Array, kernel: jax.Array, stride: int, padding: Padding) -> jax.Array:
    if kernel.shape[2] != x.shape[3]:
        cells = taps(x, len(kernel), stride, padding)
        terms = (
            tap * cell[None, None, None] for tap, cell in zip(cells, flat(kernel), strict=True)
        )
        return functools.reduce(jnp.add, terms)
    if winograd.pays(x, kernel, stride, padding):
        return winograd.convolve(x, kernel)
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
