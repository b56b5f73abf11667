"""The recipe behind every supervised command: a warm-up, then a penalised phase, with AdamW.

Data is a dict of `Domains` by split. Training reads the "train" split and no other.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import optax

from rexjax import methods, training
from rexjax.domains import Domains
from rexjax.forward import Apply
from rexjax.losses import LossLike
from rexjax.selection import gap_has_grown
from rexjax.sweeps.experiment import Experiment, History, Stage, digest, plain
from rexjax.sweeps.runner import Runner
from rexjax.sweeps.space import Config

Splits = Mapping[str, Any]
# From a split's metrics, logits and rows, and all the data, to metrics to add or replace.
Amend = Callable[[dict[str, Any], jax.Array, Domains, Splits], dict[str, Any]]
# From a phase's settings and the training data to `(init, apply)`, where `init(key) -> params`.
Model = Callable[[Config, Domains], tuple[Callable[[jax.Array], Any], Apply]]

_STATIC = ("width", "depth", "batch_size")
_COMMON = ("width", "depth", "activation", "schedule", "weight_decay", "l2")
# Zero switches these off. They are then left out, and so is their cost.
_OPTIONAL = ("dropout", "eval_every")
_GAP_EVERY = 10


def relevant(config: Config) -> Config:
    """Drops the hyperparameters that a config's method ignores, so that equal runs look equal."""
    alias = methods.ALIASES.get(config["method"], {})
    reads = methods.METHODS[(config | alias)["method"]].reads
    ignored = {name for method in methods.METHODS.values() for name in method.reads}
    ignored = (ignored - {*reads, "reduce"}) | (alias.keys() - {"method"})
    if config["method"] == "erm":
        ignored.add("warmup_weight")
    return {name: value for name, value in config.items() if name not in ignored}


def _phase(config: Config, **changes: Any) -> Config:
    config = {**config, **methods.ALIASES.get(config["method"], {}), **changes}
    names = ["method", "steps", "batch_size", "learning_rate", *_COMMON]
    names += methods.METHODS[config["method"]].reads
    names += [name for name in _OPTIONAL if config.get(name)]
    return {name: config[name] for name in names}


def warmup_settings(config: Config) -> Config:
    """What the warm-up depends on. With no warm-up penalty, every method shares it."""
    weight = config.get("warmup_weight", 0.0)
    objective = {"penalty_weight": weight} if weight else {"method": "erm"}
    settings = _phase(config, steps=min(config["onset"], config["steps"]), **objective)
    if config.get("jitter"):
        settings["jitter"] = config["jitter"]
    if config.get("onset_gap"):
        settings = {"eval_every": _GAP_EVERY, **settings, "onset_gap": config["onset_gap"]}
    return settings


def penalty_settings(config: Config) -> Config:
    """What the phase after the onset depends on, besides the warm-up.

    A config's "average" lists further configs with its warm-up and length. Each goes through the
    phase too, and the run's parameters are the mean of them all.
    """
    if config.get("average"):
        own: Config = config | {"average": []}
        members = [penalty_settings(each) for each in [own, *config["average"]]]
        return {"members": members, "steps": members[0]["steps"]}
    settings = _phase(
        config,
        steps=max(config["steps"] - config["onset"], 0),
        batch_size=config.get("penalty_batch_size", config["batch_size"]),
        learning_rate=config.get("penalty_learning_rate", config["learning_rate"]),
    )
    return {**settings, "restart": config["restart"]}


def _optimizer(settings: Config) -> optax.GradientTransformation:
    def rate(count: Any) -> Any:
        if settings["schedule"] == "constant":
            return settings["learning_rate"]
        angle = jnp.pi * count / jnp.maximum(settings["steps"], 1)
        return settings["learning_rate"] * (1 + jnp.cos(angle)) / 2

    return optax.chain(
        optax.scale_by_adam(),
        optax.add_decayed_weights(settings["weight_decay"]),
        optax.scale_by_learning_rate(rate),
    )


def _gap_stop(settings: Config, history: History) -> bool:
    if "onset_gap" not in settings:
        return False
    train, held_out = ([e["metrics"][s]["risk"] for e in history] for s in ("train", "held_out"))
    return gap_has_grown(train, held_out, settings["onset_gap"])


def _averaged(state: Any) -> training.TrainState:
    if not isinstance(state, list):
        return state
    params = jax.tree.map(lambda *leaves: sum(leaves) / len(leaves), *(s.params for s in state))
    return state[0]._replace(
        params=params, diverged=jnp.any(jnp.stack([s.diverged for s in state]))
    )


def supervised(
    name: str,
    loss: LossLike,
    model: Model,
    amend: Amend | None = None,
    **fields: Any,
) -> Experiment:
    """The recipe as an `Experiment` that measures every split. `fields` are the Experiment's."""

    def trainer(settings: Config, data: Splits) -> training.Trainer:
        return training.trainer(
            model(settings, data["train"])[1],
            loss,
            methods.METHODS[settings["method"]].build(settings, loss),
            _optimizer(settings),
            batch_size=settings["batch_size"] or None,
            l2=settings["l2"],
        )

    def start(previous: None, key: jax.Array, settings: Config, data: Splits) -> Any:
        init_key, train_key = jax.random.split(key)
        params = model(settings, data["train"])[0](init_key)
        return trainer(settings, data).init(train_key, params, data["train"])

    def onset(state: Any, key: jax.Array, settings: Config, data: Splits) -> Any:
        if "members" in settings:
            return [onset(state, key, member, data) for member in settings["members"]]
        fresh = trainer(settings, data).init(key, state.params, data["train"])
        moments, *rest = fresh.opt_state  # type: ignore[misc]
        carried = jax.tree.leaves(state.objective_state)
        return state._replace(
            opt_state=(moments if settings["restart"] else state.opt_state[0], *rest),
            objective_state=state.objective_state if carried else fresh.objective_state,
        )

    def advance(state: Any, steps: jax.Array, settings: Config, data: Splits) -> Any:
        if "members" in settings:
            pairs = zip(state, settings["members"], strict=True)
            return [advance(own, steps, member, data) for own, member in pairs]
        return trainer(settings, data).advance(state, data["train"], steps)

    def measure(state: Any, settings: Config, data: Splits) -> dict[str, Any]:
        state, settings = _averaged(state), settings.get("members", [settings])[0]
        apply, metrics = model(settings, data["train"])[1], {}
        for name, split in data.items():
            if isinstance(split, Domains):
                logits = training.predict(apply, state.params, split.x)
                metrics[name] = training.score(logits, split, loss)
                metrics[name] |= amend(metrics[name], logits, split, data) if amend else {}
        overflowed = ~jnp.all(jnp.isfinite(metrics["train"]["risk"]) | (data["train"].sizes == 0))
        return {**metrics, "diverged": state.diverged | overflowed}

    stages = [
        Stage(start, advance, warmup_settings, _gap_stop),
        Stage(onset, advance, penalty_settings),
    ]
    return Experiment(name, stages, measure, _STATIC, **fields)


def trained_parameters(
    experiment: Experiment, configs: Sequence[Config], **options: Any
) -> list[Any]:
    """Trains `configs`, and returns each one's parameters. `options` are the `Runner`'s."""
    runs = [plain(config) for config in configs]
    finished = {
        digest(run.config): _averaged(run.state).params
        for batch in Runner(experiment, **options).run(runs)
        for run in batch
    }
    return [finished[digest(config)] for config in runs]
