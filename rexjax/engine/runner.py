"""Takes runs through their stages: shared prefixes once, equal structures in batches."""

import dataclasses
import functools
import json
import math
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from rexjax.core.config import Config, only, without
from rexjax.engine import lanes, numerics
from rexjax.engine.experiment import Experiment, History, common_data, digest, split_settings
from rexjax.engine.host import HostProgram, host_numbers
from rexjax.engine.program import Program, numeric_arrays
from rexjax.engine.static import naming_static

AnyProgram = Program | HostProgram
# Each holds hundreds of memory mappings, and Linux allows a process about 65,000.
_KEPT_PROGRAMS = 64


class OutOfTimeError(Exception):
    """The runner's deadline, in `time.monotonic` seconds, has passed."""


@dataclasses.dataclass
class Progress:
    """How far a run has come: enough, with its state, to resume it."""

    step: int = 0
    stage_step: int = 0
    stage_ends: list[int] = dataclasses.field(default_factory=list)
    history: History = dataclasses.field(default_factory=list)
    diverged: bool = False
    finished: bool = False
    seconds: float = 0.0


@dataclasses.dataclass
class Node:
    """One stage, shared by every config that agrees up to and including it."""

    id: str
    depth: int
    settings: Mapping[str, Any]
    configs: list[Config]
    progress: Progress
    state: Any = None

    @property
    def length(self) -> int:
        return self.settings.get("steps", 0)


class Finished(NamedTuple):
    """A run at its end. `program.unpack` restores the random keys in `state`."""

    config: Config
    progress: Progress
    state: Any


class Checkpoints(Protocol):
    """Where a runner keeps unfinished work."""

    def save(self, name: str, state: Any, progress: dict[str, Any]) -> None: ...
    def load(self, name: str, state_shape: Any) -> tuple[Any, dict[str, Any]] | None: ...
    def discard(self, name: str) -> None: ...


def jsonable(tree: Any) -> Any:
    """Arrays as lists of their shortest exact decimals, with None for what is not finite."""

    def convert(value: Any) -> Any:
        if np.ndim(value):
            return [convert(item) for item in value]
        if not jax.numpy.issubdtype(value.dtype, np.floating):
            return value.item()
        return float(str(value)) if np.isfinite(value) else None

    return jax.tree.map(lambda leaf: convert(np.asarray(leaf)[()]), tree)


def _diverged(metrics: Any) -> bool:
    if "diverged" in metrics:
        return bool(metrics["diverged"])
    return not all(np.all(np.isfinite(leaf)) for leaf in jax.tree.leaves(metrics))


class Runner:
    """Runs some of a sweep's `configs` on this process's devices."""

    def __init__(
        self,
        experiment: Experiment,
        configs: Sequence[Config],
        *,
        namespace: str = "",
        checkpoints: Checkpoints | None = None,
        checkpoint_seconds: float = 60.0,
        memory_budget: int | None = None,
        devices: Sequence[Any] | None = None,
        deadline: float = math.inf,
    ) -> None:
        self._experiment, self._configs, self._namespace = experiment, configs, namespace
        self._checkpoints, self._checkpoint_seconds = checkpoints, checkpoint_seconds
        self._devices = list(devices or jax.local_devices())
        self._budget = memory_budget
        self.on_step: Callable[[Sequence[Node]], None] = lambda nodes: None
        self._deadline = deadline
        self._programs: dict[Any, AnyProgram] = experiment._programs
        self._saved_at = time.monotonic()
        self._build_data = functools.lru_cache(maxsize=1)(lambda k: experiment.data(json.loads(k)))

    @functools.cached_property
    def _shared(self) -> Any:
        return lanes.place(common_data(self._experiment), self._devices, lanes=False)

    @functools.cached_property
    def plan(self) -> list[Node]:
        """Every stage of every run of the sweep. A stage that runs share appears once."""
        nodes = self._nodes(self._configs, None)
        for node in nodes:
            if node.depth + 1 < len(self._experiment.stages):
                nodes += self._nodes(node.configs, node)
        return nodes

    @functools.cached_property
    def _demand(self) -> dict[tuple[int, str], tuple[int, int]]:
        """For each structure, its number of runs and their most steps.

        Finished runs and other processes' count too, so a sweep is rounded in the same way however
        it is interrupted or divided.
        """
        demand: dict[tuple[int, str], tuple[int, int]] = {}
        for node in self.plan:
            runs, steps = demand.get(structure := self._structure(node), (0, 0))
            demand[structure] = runs + 1, max(steps, node.length)
        return demand

    def _structure(self, node: Node) -> tuple[int, str]:
        static = split_settings(self._experiment, node.settings)[0]
        return node.depth, json.dumps(static, sort_keys=True)

    def family(self, config: Config) -> str:
        """Names the runs that share their first stage."""
        experiment = self._experiment
        data = experiment.data_settings(config) if experiment.data_settings else None
        first = experiment.stages[0].settings(config)
        return digest(self._namespace, experiment.revision(config), data, config["seed"], first)

    def groups(self, families: Mapping[str, Config]) -> Iterator[list[str]]:
        """Cuts families, each given by one of its configs, into groups that fill one batch."""
        nodes = (self._nodes([config], None)[0] for config in families.values())
        return ([node.id for node in batch] for _, batch, _ in self._batches(nodes))

    def run(self, configs: Sequence[Config]) -> Iterator[list[Finished]]:
        """Yields runs a batch at a time. Their checkpoints stay until the caller asks for more."""
        return self._descend(self._nodes(configs, None))

    def discard(self) -> None:
        """Removes the checkpoints of every stage of the sweep."""
        if self._checkpoints:
            for node in self.plan:
                self._checkpoints.discard(node.id)

    def _nodes(self, configs: Sequence[Config], parent: Node | None) -> list[Node]:
        depth = parent.depth + 1 if parent else 0
        nodes: dict[str, Node] = {}
        for config in configs:
            settings = self._experiment.stages[depth].settings(config)
            name = digest(parent.id, settings) if parent else self.family(config)
            if name not in nodes:
                before = parent.progress if parent else Progress()
                progress = dataclasses.replace(
                    before, stage_step=0, finished=False, history=list(before.history)
                )
                nodes[name] = Node(name, depth, settings, [], progress, parent and parent.state)
            nodes[name].configs.append(config)
        return list(nodes.values())

    def _inputs(self, node: Node) -> Any:
        experiment, config, own = self._experiment, node.configs[0], None
        if experiment.data_settings is not None:
            own = self._build_data(json.dumps(experiment.data_settings(config), sort_keys=True))
        numeric = split_settings(experiment, node.settings)[1]
        numbers = host_numbers if experiment.on_host else numeric_arrays
        return np.int32(config["seed"]), numbers(numeric), own

    def _program(self, node: Node, inputs: Any) -> AnyProgram:
        experiment, stage = self._experiment, self._experiment.stages[node.depth]
        static, numeric = split_settings(experiment, node.settings)
        measured = bool(node.settings.get("eval_every")) or node.depth + 1 == len(experiment.stages)

        def build(more_static: Collection[str] = ()) -> AnyProgram:
            if experiment.on_host:
                return HostProgram(experiment, stage, static, (node.state, inputs))
            seed, arrays, own = inputs
            example = node.state, (seed, without(arrays, *more_static), own)
            where = self._shared, self._devices, self._budget
            fixed = static | only(numeric, *more_static)
            return Program(experiment, stage, fixed, example, *where, measured)

        leaves, tree = jax.tree.flatten((node.state, inputs))
        shapes = tuple((np.shape(leaf), np.result_type(leaf)) for leaf in leaves)
        structure = self._structure(node)
        key = (structure, measured, tree, shapes, numerics.identity(), self._budget, *self._devices)
        if key not in self._programs:
            with naming_static(numeric, build):
                self._programs[key] = build()
        program = self._programs[key] = self._programs.pop(key)  # The most recently used come last.
        if len(self._programs) > _KEPT_PROGRAMS:
            del self._programs[next(iter(self._programs))]
        if isinstance(program, HostProgram):
            return program
        program.check(numeric)
        return program.narrowed(*self._demand[structure])

    def _batches(self, nodes: Iterable[Node]) -> Iterator[tuple[AnyProgram, list[Node], list[Any]]]:
        waiting: dict[AnyProgram, tuple[list[Node], list[Any]]] = {}
        for node in nodes:
            inputs = self._inputs(node)
            program = self._program(node, inputs)
            batch = waiting.setdefault(program, ([], []))
            batch[0].append(node)
            batch[1].append(inputs)
            if len(batch[0]) == program.size:
                yield program, *waiting.pop(program)
        for program, batch in waiting.items():
            yield program, *batch

    def _descend(self, nodes: Sequence[Node]) -> Iterator[list[Finished]]:
        for program, batch, inputs in self._batches(nodes):
            last = batch[0].depth + 1 == len(self._experiment.stages)
            self._train(program, batch, program.stack(inputs), last)
            if last:
                yield [Finished(c, n.progress, n.state) for n in batch for c in n.configs]
            else:
                children = [child for node in batch for child in self._nodes(node.configs, node)]
                yield from self._descend(children)
            for node in batch:
                node.state = None
                if self._checkpoints:
                    self._checkpoints.discard(node.id)

    def _start(self, program: AnyProgram, batch: list[Node], inputs: Any) -> tuple[Any, bool]:
        """The batch's states, from checkpoints where there are any, and whether there were."""
        states = program.begin(program.stack([node.state for node in batch]), inputs)
        if self._checkpoints is None:
            return states, False
        found = [self._checkpoints.load(node.id, program.state_shape) for node in batch]
        if not any(found):
            return states, False
        each = program.unstack(states, len(batch))
        for index, saved in enumerate(found):
            if saved:
                each[index], batch[index].progress = saved[0], Progress(**saved[1])
        return program.stack(each), True

    def _train(self, program: AnyProgram, batch: list[Node], inputs: Any, last: bool) -> None:
        clock = time.monotonic()
        states, checkpointed = self._start(program, batch, inputs)
        while active := [node for node in batch if not node.progress.finished]:
            states = self._segment(program, batch, states, inputs, last)
            now = time.monotonic()
            for node in active:
                node.progress.seconds += (now - clock) / len(active)
            clock = now
            self.on_step(active)
            done, late = all(node.progress.finished for node in batch), now > self._deadline
            due = late or now - self._saved_at >= self._checkpoint_seconds
            if done:  # A long stage that others build on is saved at its end too.
                due = not last and (due or checkpointed)
            if self._checkpoints and due:
                for node, state in zip(batch, program.unstack(states, len(batch)), strict=True):
                    self._checkpoints.save(node.id, state, dataclasses.asdict(node.progress))
                self._saved_at, checkpointed = time.monotonic(), True
            if late and not done:
                raise OutOfTimeError
        for node, state in zip(batch, program.unstack(states, len(batch)), strict=True):
            node.state = state

    def _segment(
        self, program: AnyProgram, batch: list[Node], states: Any, inputs: Any, last: bool
    ) -> Any:
        """Advances each run to its next measurement at most, and takes those that are due."""
        stage, metrics = self._experiment.stages[batch[0].depth], None
        steps = [self._next_steps(node, program.segment) if stage.advance else 0 for node in batch]
        if any(steps):
            states = program.advance(states, steps, inputs)
        for index, (node, count) in enumerate(zip(batch, steps, strict=True)):
            progress, every = node.progress, node.settings.get("eval_every")
            if progress.finished:
                continue
            progress.step += count
            progress.stage_step += count
            ended = not count or progress.stage_step >= node.length
            scheduled = every and count and progress.step % every == 0
            if scheduled or (ended and last):
                metrics = metrics or program.measure(states, inputs, len(batch))
                self._note(progress, (self._experiment.summarise or dict)(metrics[index]))
                ended |= progress.diverged
                ended |= bool(stage.stop and stage.stop(node.settings, progress.history))
            if ended:
                progress.finished = True
                progress.stage_ends = [*progress.stage_ends, progress.step]
        return states

    @staticmethod
    def _next_steps(node: Node, segment: int) -> int:
        progress, every = node.progress, node.settings.get("eval_every")
        if progress.finished or progress.diverged:
            return 0
        to_measure = every - progress.step % every if every else segment
        return max(min(node.length - progress.stage_step, to_measure, segment), 0)

    @staticmethod
    def _note(progress: Progress, metrics: Any) -> None:
        progress.diverged |= _diverged(metrics)
        kept = jsonable({name: value for name, value in metrics.items() if name != "diverged"})
        earlier = [entry for entry in progress.history if entry["step"] < progress.step]
        progress.history = [*earlier, {"step": progress.step, "metrics": kept}]
