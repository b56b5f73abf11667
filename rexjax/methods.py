"""The methods that commands offer by name. Each builds an objective from a run's settings."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from rexjax import objectives, penalties
from rexjax.losses import LossLike
from rexjax.objectives import Objective, Outputs, RiskObjective

Settings = Mapping[str, Any]


def _erm(settings: Settings, loss: LossLike) -> Objective:
    nothing = objectives.penalized(lambda o: 0 * o.risks.sum(), 0.0, reduce=settings["reduce"])
    return RiskObjective(*nothing)


def _form(settings: Settings) -> dict[str, Any]:
    return {
        "weight": settings["penalty_weight"],
        "reduce": settings["reduce"],
        "rescale": settings["rescale"],
    }


def _v_rex(settings: Settings, loss: LossLike) -> Objective:
    # Beside summed risks, the authors' penalty is (R1 - R2)^2: four times the variance.
    scale = 4 if settings["reduce"] == "sum" else 1
    return RiskObjective(
        *objectives.penalized(lambda o: scale * penalties.risk_variance(o.risks), **_form(settings))
    )


def _mm_rex(settings: Settings, loss: LossLike) -> Objective:
    """Proportional to `mm_rex` at `lambda_min = (1 - penalty_weight) / m`."""

    def excess(outputs: Outputs) -> Any:
        risks = outputs.risks
        scale = risks.present.sum() if settings["reduce"] == "sum" else 1
        return scale * penalties.risk_excess(risks)

    return RiskObjective(*objectives.penalized(excess, **_form(settings)))


def _irm(settings: Settings, loss: LossLike) -> Objective:
    return objectives.irm(loss, **_form(settings))


def _irm_unbiased(settings: Settings, loss: LossLike) -> Objective:
    return objectives.irm(loss, unbiased=True, **_form(settings))


def _group_dro(settings: Settings, loss: LossLike) -> Objective:
    return objectives.group_dro(settings["dro_step_size"])


class Method(NamedTuple):
    """A way to build an objective, and the hyperparameters that it reads."""

    build: Callable[[Settings, LossLike], Objective]
    reads: tuple[str, ...]


_PENALTY = ("penalty_weight", "reduce", "rescale")
METHODS: dict[str, Method] = {
    "erm": Method(_erm, ("reduce",)),
    "irm": Method(_irm, _PENALTY),
    "irm_unbiased": Method(_irm_unbiased, _PENALTY),
    "mm_rex": Method(_mm_rex, _PENALTY),
    "vrex": Method(_v_rex, _PENALTY),
    "group_dro": Method(_group_dro, ("dro_step_size",)),
}
# Names for a method with some hyperparameters fixed. They share its compilations and warm-ups.
ALIASES: dict[str, dict[str, Any]] = {"ri": {"method": "mm_rex", "penalty_weight": 1.0}}
NAMES = (*METHODS, *ALIASES)
