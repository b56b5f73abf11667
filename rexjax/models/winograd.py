"""A 3×3 convolution in 4/9 of the multiplications: Winograd's F(2×2, 3×3).

Reference: Lavin and Gray, Fast Algorithms for Convolutional Neural Networks, 2016.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from rexjax.models.patches import Padding, flat, in_chunks, taps

# With fewer channels or tiles than these, the transforms cost more than they save.
_CHANNELS, _TILES = 32, 64
Line = Callable[..., list[jax.Array]]


def pays(x: jax.Array, kernel: jax.Array, stride: int, padding: Padding) -> bool:
    """Whether `convolve` applies, and is the faster way."""
    shaped = (len(kernel), stride, padding) == (3, 1, ((1, 1), (1, 1)))
    return shaped and min(kernel.shape[2:]) >= _CHANNELS and math.prod(x.shape[:3]) >= 4 * _TILES


def _both_ways(line: Line, cells: Sequence[jax.Array]) -> list[jax.Array]:
    """Transforms the rows and then the columns of a square, given row by row."""
    side = math.isqrt(len(cells))
    rows = [line(*cells[start : start + side]) for start in range(0, len(cells), side)]
    columns = [line(*column) for column in zip(*rows, strict=True)]
    return [cell for row in zip(*columns, strict=True) for cell in row]


def _tiles(line: Line, x: jax.Array, margin: int) -> jax.Array:
    """Every 2×2 tile with its margin, transformed: `[16, tile, channel]`."""
    padding: Any = tuple((margin, margin + pixels % 2) for pixels in x.shape[1:3])
    return jnp.stack([flat(cell) for cell in _both_ways(line, taps(x, 2 + 2 * margin, 2, padding))])


def _inputs(x: jax.Array) -> jax.Array:
    return _tiles(lambda a, b, c, d: [a - c, b + c, c - b, b - d], x, 1)


def _spread(kernel: jax.Array) -> jax.Array:
    """The kernel, transformed: `[16, in, out]`."""
    cells = list(kernel.reshape(9, *kernel.shape[2:]))
    return jnp.stack(_both_ways(lambda a, b, c: [a, (a + c + b) / 2, (a + c - b) / 2, c], cells))


def _bytes(x: jax.Array, kernel: jax.Array) -> int:
    return 4 * math.prod(x.shape[1:3]) * max(kernel.shape[2:]) * x.dtype.itemsize


@jax.custom_vjp
def convolve(x: jax.Array, kernel: jax.Array) -> jax.Array:
    """The convolution at stride 1 that keeps the images' size."""
    spread = _spread(kernel)

    def chunk(_: None, images: jax.Array) -> tuple[None, jax.Array]:
        count, height, width, _channels = images.shape
        products = (_inputs(images) @ spread).reshape(
            16, count, -(-height // 2), -(-width // 2), -1
        )
        cells = _both_ways(lambda a, b, c, d: [a + b + c, b - c - d], list(products))
        whole = jnp.stack([jnp.stack(cells[:2], 3), jnp.stack(cells[2:], 3)], 2)
        return None, whole.reshape(count, height + height % 2, width + width % 2, -1)[
            :, :height, :width
        ]

    return in_chunks(chunk, None, x, _bytes(x, kernel))[1]


def _backward(saved: Any, grad: jax.Array) -> tuple[jax.Array, jax.Array]:
    x, kernel = saved

    def chunk(total: jax.Array, pair: Any) -> tuple[jax.Array, None]:
        grads = _tiles(lambda a, b: [a, a + b, a - b, -b], pair[1], 0)
        return total + jnp.einsum("atc,ato->aco", _inputs(pair[0]), grads), None

    zeros = jnp.zeros((16, *kernel.shape[2:]), kernel.dtype)
    spread, _ = in_chunks(chunk, zeros, (x, grad), _bytes(x, kernel))
    cells = _both_ways(
        lambda a, b, c, d: [a + (b + c) / 2, (b - c) / 2, d + (b + c) / 2], [*spread]
    )
    own = jnp.stack(cells).reshape(kernel.shape)
    return convolve(grad, kernel[::-1, ::-1].swapaxes(2, 3)), own


convolve.defvjp(lambda x, kernel: (convolve(x, kernel), (x, kernel)), _backward)
