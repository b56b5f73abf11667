"""Per-domain regret: a domain's risk, less the best that the same features could do there alone.

docs/regret.md derives it. Here `z` is the logits as `[line, row, output]`.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from rexjax.core.devices import AxisName, replicated
from rexjax.core.losses import LossFn, LossLike, check_labels, loss_function
from rexjax.core.risks import Risks, widen
from rexjax.core.rows import Rows

RIDGE = 1e-4
# A last layer with several outputs and more weights than this gets a Kronecker-factored Hessian.
_EXACT = 256
_NEWTON_STEPS = 8
_TINY = 1e-12

_Losses = Callable[[jax.Array], jax.Array]


def _derivatives(losses: _Losses, z: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Each row's gradient and Hessian in its own logits."""
    slope, along = jax.linearize(jax.grad(lambda z: losses(z).sum()), z)
    units = jnp.eye(z.shape[-1], dtype=z.dtype)
    return slope, jax.vmap(lambda unit: along(jnp.zeros_like(z) + unit), 0, -1)(units)


def _trace(matrices: jax.Array) -> jax.Array:
    return jnp.trace(matrices, axis1=-2, axis2=-1)


def _inverse(hessians: jax.Array, ridge: ArrayLike = 0.0) -> jax.Array:
    """With a ridge, and enough more to outweigh rounding."""
    floor = (ridge + 2e-6 * _trace(hessians) + _TINY)[:, None, None]
    return jnp.linalg.inv(hessians + floor * jnp.eye(hessians.shape[-1], dtype=hessians.dtype))


def _bias_inverse(hessians: jax.Array) -> jax.Array:
    """A softmax's Hessian is singular, and in float32 a smaller ridge would magnify rounding."""
    outputs = hessians.shape[-1]
    return _inverse(hessians, (outputs > 1) * 1e-3 * _trace(hessians) / outputs)


def _intercepts(losses: _Losses, z: jax.Array, rows: Rows) -> jax.Array:
    """The shift of its logits that gives each domain its lowest risk, by damped Newton steps."""

    def newton(shift: jax.Array, z: jax.Array) -> jax.Array:
        slope, curvature = map(rows.means, _derivatives(losses, z + rows.at_rows(shift)))
        return jnp.einsum("dab,db->da", _bias_inverse(curvature), slope)

    def step(_: int, shift: jax.Array) -> jax.Array:
        direction = newton(shift, fixed)
        moved = fixed + rows.at_rows(shift) - lengths[:, None, None, None] * rows.at_rows(direction)
        risks = rows.means(jax.vmap(losses, 0, -1)(moved))
        return shift - lengths[jnp.nanargmin(risks, axis=1), None] * direction

    fixed, lengths = jax.lax.stop_gradient(z), 0.25 ** jnp.arange(12, dtype=z.dtype)
    best = jax.lax.fori_loop(0, _NEWTON_STEPS, step, jnp.zeros_like(rows.means(fixed)))
    last = newton(jax.lax.stop_gradient(best), z)  # It carries the optimum's derivative.
    return jax.lax.stop_gradient(best + last) - last


def _inputs(rows: Rows) -> jax.Array:
    """The features, standardised so that shrinking one hides nothing, and then a one."""
    features, shares = rows.units(rows.features), rows.counts / (rows.counts.sum() + _TINY)
    mean = shares @ rows.means(features)
    variance = shares @ rows.means(jnp.square(features - mean))
    varies = variance > 1e-10 * jnp.square(mean) + 1e-20
    scaled = jnp.where(varies, features - mean, 0) * jax.lax.rsqrt(jnp.where(varies, variance, 1))
    return jnp.pad(scaled, ((0, 0), (0, 0), (0, 1)), constant_values=1)


def _outer(first: jax.Array, second: jax.Array) -> jax.Array:
    """Each row's outer product, flattened."""
    lead = first.shape[:2]
    return (first[..., None] * second.reshape(*lead, 1, -1)).reshape(*lead, -1)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
@jax.default_matmul_precision("highest")  # A regret is a small difference of large sums.
def _regrets(loss: LossFn, intercepts: bool, corrected: bool, rows: Rows, ridge: Any) -> jax.Array:
    def real(values: jax.Array) -> jax.Array:
        flat = values.reshape(-1, *values.shape[2:])
        return jnp.where(jnp.expand_dims(rows.weights.ravel() > 0, range(1, flat.ndim)), flat, 0)

    def losses(z: jax.Array) -> jax.Array:
        return loss(z.reshape(-1, *rows.logits.shape[2:]), labels).reshape(z.shape[:2])

    z, x, labels = rows.units(rows.logits), _inputs(rows), jax.tree.map(real, rows.labels)
    if intercepts:
        z = z + rows.at_rows(_intercepts(losses, z, rows))
    slope, curvature = _derivatives(losses, z)
    slope, curvature = rows.shares[..., None] * slope, rows.shares[..., None, None] * curvature
    bias, inputs, outputs = rows.totals(curvature), x.shape[-1], z.shape[-1]
    bias_inverse, gradient = _bias_inverse(bias), rows.products(x, slope)
    # What each row's own gradient adds to the regret of the bias alone.
    own = jnp.sum(slope[..., None] * rows.at_rows(bias_inverse) * slope[..., None, :], axis=(2, 3))
    if outputs == 1 or inputs * outputs > _EXACT:
        weights = _trace(curvature) / rows.at_rows(_trace(bias) + _TINY)
        inverse = _inverse(rows.products(weights[..., None] * x, x), ridge)
        step, noise = inverse @ gradient @ bias_inverse, rows.products(own[..., None] * x, x)
    else:
        blocks = rows.products(_outer(x, curvature), x).reshape(
            -1, inputs, outputs, outputs, inputs
        )
        hessian = blocks.swapaxes(3, 4).reshape(-1, inputs * outputs, inputs * outputs)
        inverse, each = _inverse(hessian, ridge * _trace(bias) / outputs), _outer(x, slope)
        step = (inverse @ gradient.reshape(len(inverse), -1, 1)).reshape(gradient.shape)
        noise = rows.products(each, each)
    sampling = jnp.sum(inverse * noise, axis=(1, 2)) - intercepts * rows.totals(own)
    return (jnp.sum(step * gradient, axis=(1, 2)) - corrected * sampling) / 2


def regrets_of_rows(
    loss: LossLike,
    rows: Rows,
    intercepts: bool = True,
    corrected: bool = True,
    ridge: ArrayLike = RIDGE,
) -> Risks:
    """`domain_regrets` of rows in any layout, which have logits, labels and features."""
    rows = replicated(rows)
    return Risks(_regrets(loss_function(loss), intercepts, corrected, rows, ridge), rows.counts)


def domain_regrets(
    loss: LossLike,
    logits: ArrayLike,
    labels: Any,
    domain_ids: ArrayLike | None = None,
    num_domains: int | None = None,
    *,
    features: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    intercepts: bool = True,
    unbiased: bool = True,
    corrected: bool | None = None,
    ridge: ArrayLike = RIDGE,
    axis_name: AxisName = None,
) -> Risks:
    """How far each domain's risk would fall if it had a last layer of its own.

    For a linear layer from the features to the logits, with gradient `g`, Hessian `H` and per-row
    gradient covariance `S` on `n` rows, it is `g' H^-1 g / 2 - tr(H^-1 S) / 2n`: a Newton step's
    gain, less what sampling alone gives. Noise in the labels adds to a risk, but not to a regret.

    >>> predictions, y = jnp.array([[[-1.0, 1.0], [-1.0, 1.0]], [[-1.0, 1.0], [-3.0, 3.0]]])
    >>> found = domain_regrets("regression", predictions, y, unbiased=False)
    >>> [round(value, 2) for value in found.values.tolist()]
    [0.0, 4.0]

    Args:
      loss: "binary", "multiclass", "regression", or a per-example `loss(logits, labels)` that is
        convex in the logits and has curvature.
      logits: `[domain, row, ...]`, or `[row, ...]` with `domain_ids`.
      labels: likewise.
      domain_ids: each row's domain, from 0, for arrays that lead with `[row]`.
      num_domains: needed with `domain_ids`.
      features: likewise; the last layer's inputs. By default, the logits themselves. A domain needs
        many more rows than features.
      mask: false or zero for padding. Other numbers weigh the rows.
      intercepts: give each domain its own bias for free, so that class shares do not count.
      unbiased: subtract the part due to sampling. The result can then be negative.
      corrected: another spelling of `unbiased`.
      ridge: added to each feature's variance in the Hessian, as a share of that variance.
      axis_name: the axis of a `shard_map` or `pmap` over which the rows are split.

    Returns:
      `Risks`, whose `values` are the domains' regrets.
    """
    z, axes = widen(logits), 2 if domain_ids is None else 1
    y = jax.tree.map(jnp.asarray, labels, is_leaf=lambda each: isinstance(each, list))
    given = {"logits": z, "labels": y, "features": z if features is None else widen(features)}
    chex.assert_tree_shape_prefix(given, z.shape[:axes], exception_type=ValueError)
    blank = jnp.zeros(z.shape[:axes], z.dtype)
    rows = Rows.of(blank, domain_ids, num_domains, mask=mask, axis_name=axis_name)
    check_labels(loss, y, z.shape[-1], mask=rows.mask, staged=False)
    lines = given if domain_ids is None else jax.tree.map(lambda each: each[None], given)
    unbiased = unbiased if corrected is None else corrected
    return regrets_of_rows(loss, dataclasses.replace(rows, **lines), intercepts, unbiased, ridge)
