"""Objectives: `(init, evaluate)` pairs that turn what a model produced into one loss.

`init(num_domains)` returns the objective's state. `evaluate(state, step, outputs)` returns
`(loss, (state, metrics))`, ready for `jax.value_and_grad(..., has_aux=True)`. Every numeric
argument of a factory may be traced, and every weight may be a schedule of the step.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from rexjax import penalties, schedules
from rexjax.errors import check_choice
from rexjax.losses import LossLike
from rexjax.risks import Risks, check_domain_ids, domain_risks

__all__ = ["erm", "group_dro", "irm", "mm_rex", "penalized", "risk_interpolation", "v_rex"]

Metrics = dict[str, jax.Array]
Evaluation = tuple[jax.Array, tuple[Any, Metrics]]
Weight = ArrayLike | schedules.Schedule


class Outputs(NamedTuple):
    """What the model produced on one batch. Arrays lead with `[domain, row]`.

    Attributes:
      losses: per-example losses.
      mask: false or zero for padding; other numbers weigh the rows.
      logits: the model's outputs, for objectives that read them (IRM).
      labels: the targets, likewise.
      features: the model's representation, likewise.
      regularizer: a scalar such as an L2 term. It is added before any rescaling.
    """

    losses: jax.Array
    mask: jax.Array | None = None
    logits: jax.Array | None = None
    labels: jax.Array | None = None
    features: jax.Array | None = None
    regularizer: ArrayLike = 0.0

    @classmethod
    def from_flat(
        cls,
        losses: jax.Array,
        domain_ids: ArrayLike,
        num_domains: int,
        *,
        logits: jax.Array | None = None,
        labels: jax.Array | None = None,
        features: jax.Array | None = None,
        regularizer: ArrayLike = 0.0,
    ) -> "Outputs":
        """Builds `Outputs` from a batch that mixes domains. Arrays lead with `[row]`."""
        ids = check_domain_ids(domain_ids, len(losses), num_domains)
        losses, logits, labels, features = jax.tree.map(
            lambda rows: jnp.broadcast_to(rows, (num_domains, *rows.shape)),
            (losses, logits, labels, features),
        )
        mask = ids[None, :] == jnp.arange(num_domains)[:, None]
        return cls(losses, mask, logits, labels, features, regularizer)

    @property
    def risks(self) -> Risks:
        """Each domain's mean loss."""
        return domain_risks(self.losses, mask=self.mask)


class Objective(NamedTuple):
    """A pair of pure functions, like optax's `(init, update)`."""

    init: Callable[[int], Any]
    evaluate: Callable[[Any, ArrayLike, Outputs], Evaluation]


class RiskObjective(Objective):
    """An objective that reads only `outputs.risks` and `outputs.regularizer`.

    That promise lets the trainer take a full batch's gradient in one pass over the data, not two.
    """


def _no_state(num_domains: int) -> tuple[()]:
    return ()


def _at(weight: Weight, step: ArrayLike) -> jax.Array:
    return jnp.asarray(weight(step) if callable(weight) else weight)


def _of_risks(function: Callable[[Risks, ArrayLike], jax.Array]) -> RiskObjective:
    def evaluate(state: Any, step: ArrayLike, outputs: Outputs) -> Evaluation:
        risks = outputs.risks
        return function(risks, step) + outputs.regularizer, (state, {"risk": risks.mean()})

    return RiskObjective(_no_state, evaluate)


def penalized(
    penalty: Callable[[Outputs], jax.Array],
    weight: Weight,
    *,
    reduce: str = "sum",
    rescale: bool = False,
) -> Objective:
    """`reduce(R) + regularizer + weight * penalty(outputs)`.

    Args:
      penalty: any scalar function of the outputs.
      weight: a number or a schedule, such as `waterfall`.
      reduce: "sum" of the risks, as in the paper, or their "mean", as in DomainBed.
      rescale: divide the whole loss by the weight when that exceeds 1, as the paper does.
    """
    check_choice("reduce", reduce, ("sum", "mean"))

    def evaluate(state: Any, step: ArrayLike, outputs: Outputs) -> Evaluation:
        risks, value, now = outputs.risks, penalty(outputs), _at(weight, step)
        loss = (risks.sum() if reduce == "sum" else risks.mean()) + outputs.regularizer
        loss = loss + now * value
        metrics = {"risk": risks.mean(), "penalty": value}
        return schedules.rescale(loss, now) if rescale else loss, (state, metrics)

    return Objective(_no_state, evaluate)


def erm() -> Objective:
    """The mean loss over all examples in the batch."""
    return _of_risks(lambda risks, _: penalties.erm(risks))


def risk_interpolation(*, baselines: ArrayLike | None = None) -> Objective:
    """The largest risk."""
    return _of_risks(lambda risks, _: penalties.risk_interpolation(risks, baselines=baselines))


def mm_rex(lambda_min: Weight, *, baselines: ArrayLike | None = None) -> Objective:
    """`rexjax.mm_rex` of the risks."""

    def value(risks: Risks, step: ArrayLike) -> jax.Array:
        now = lambda_min(step) if callable(lambda_min) else lambda_min
        return penalties.mm_rex(risks, now, baselines=baselines)

    return _of_risks(value)


def v_rex(
    beta: Weight,
    *,
    baselines: ArrayLike | None = None,
    reduce: str = "sum",
    rescale: bool = False,
) -> Objective:
    """`sum(R) + beta * Var(R - baselines)`. See `penalized` for `reduce` and `rescale`.

    >>> objective = v_rex(schedules.waterfall(10.0, onset=5))
    >>> outputs = Outputs(losses=jnp.array([[1.0, 1.0], [2.0, 4.0]]))
    >>> loss, (state, metrics) = objective.evaluate(objective.init(2), 5, outputs)
    >>> float(loss), float(metrics["penalty"])
    (14.0, 1.0)
    """

    def variance(outputs: Outputs) -> jax.Array:
        return penalties.risk_variance(outputs.risks, baselines=baselines)

    return RiskObjective(*penalized(variance, beta, reduce=reduce, rescale=rescale))


def irm(
    loss: LossLike,
    weight: Weight,
    *,
    unbiased: bool = False,
    reduce: str = "sum",
    rescale: bool = False,
) -> Objective:
    """The risks plus `irm_penalty`, or `irm_penalty_unbiased`. It reads logits and labels."""
    form = penalties.irm_penalty_unbiased if unbiased else penalties.irm_penalty

    def penalty(outputs: Outputs) -> jax.Array:
        if outputs.logits is None or outputs.labels is None:
            raise ValueError("IRM needs logits and labels in Outputs.")
        return form(loss, outputs.logits, outputs.labels, mask=outputs.mask)

    return penalized(penalty, weight, reduce=reduce, rescale=rescale)


def group_dro(step_size: Weight) -> Objective:
    """Online GroupDRO: `sum(q * R)`, after multiplying each weight `q` by `exp(step_size * R)`.

    The state is `log q`. A domain absent from a batch keeps its share for later batches.
    Reference: Sagawa et al., Distributionally Robust Neural Networks for Group Shifts, 2020.
    """

    def init(num_domains: int) -> jax.Array:
        return jax.nn.log_softmax(jnp.zeros(num_domains))

    def evaluate(log_q: jax.Array, step: ArrayLike, outputs: Outputs) -> Evaluation:
        risks = outputs.risks
        among = risks.present | ~jnp.any(risks.present)
        raised = jax.lax.stop_gradient(log_q + _at(step_size, step) * risks.values)
        shares = jax.nn.log_softmax(raised, where=among)
        updated = jnp.where(risks.present, shares + jax.nn.logsumexp(log_q, where=among), log_q)
        loss = jnp.sum(jnp.exp(shares) * risks.values) + outputs.regularizer
        return loss, (updated.astype(log_q.dtype), {"risk": risks.mean()})

    return RiskObjective(init, evaluate)
