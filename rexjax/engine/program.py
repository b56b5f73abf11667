"""One stage of an experiment, compiled for a batch of runs with the same structure."""

import copy
import math
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rexjax.core.config import Config
from rexjax.engine import cores, cost, lanes
from rexjax.engine.experiment import Experiment, Stage, join_data
from rexjax.engine.whole_numbers import Arithmetic

# A call to the device aims to last this long, so that progress and checkpoints stay timely.
_SEGMENT_SECONDS = 2.0


@jax.tree_util.register_pytree_node_class
class _Key:
    """A random key as plain integers, which NumPy and checkpoints can hold."""

    def __init__(self, bits: Any, kind: Any) -> None:
        self.bits, self.kind = bits, kind

    def tree_flatten(self) -> tuple[tuple[Any], Any]:
        return (self.bits,), self.kind

    @classmethod
    def tree_unflatten(cls, kind: Any, leaves: tuple[Any]) -> "_Key":
        return cls(leaves[0], kind)


def pack(state: Any) -> Any:
    """Makes a state storable."""

    def plain(leaf: Any) -> Any:
        leaf = jnp.asarray(leaf)
        if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return _Key(jax.random.key_data(leaf), jax.random.key_impl(leaf))
        return jnp.asarray(leaf, leaf.dtype)  # Drops weak types, which would compile again.

    return jax.tree.map(plain, state)


def unpack(state: Any) -> Any:
    """Turns a stored state back into what the stage's functions made."""
    return jax.tree.map(
        lambda x: jax.random.wrap_key_data(x.bits, impl=x.kind) if isinstance(x, _Key) else x,
        state,
        is_leaf=lambda x: isinstance(x, _Key),
    )


def numeric_arrays(numeric: Config) -> Config:
    """Python numbers as the scalars that a program takes."""
    real = jax.dtypes.canonicalize_dtype(float)
    return {
        name: np.int32(value) if type(value) is int and abs(value) < 2**31 else real.type(value)
        for name, value in numeric.items()
    }


def segment_length(states: Any, steps: int, started: float, seconds: float) -> int:
    """Waits for `states`, which took `steps` steps, and returns how many fit in `seconds`."""
    jax.block_until_ready(states)
    rate = steps / max(time.perf_counter() - started, 1e-6)
    return int(np.clip(rate * seconds, 1, 2**30))


class _Part(NamedTuple):
    """One of a stage's functions, as `function(lane, shared)`, a run's bytes, and how many fit."""

    function: Callable[[Any, Any], Any]
    traced: Any
    size: int
    fits: int
    arithmetic: Arithmetic


def _part(function: Callable[[Any, Any], Any], lane: Any, shared: Any, budget: int) -> _Part:
    traced = jax.make_jaxpr(function)(lane, shared)
    *before, (seed, numeric, _) = lane
    arithmetic = Arithmetic(traced, len(jax.tree.leaves((before, seed))), numeric)
    size = lanes.run_bytes(function, lane, shared)
    return _Part(function, traced, size, lanes.width_for(size, budget), arithmetic)


class Program:
    """A stage's `begin`, `advance` and `measure`, each compiled once and taking `size` runs.

    A run's *inputs* are its seed, its numeric settings and its own data, if it has any. Stacked
    runs are a list of batches. On one CPU device there is a batch for each core, and else one.
    """

    def __init__(
        self,
        experiment: Experiment,
        stage: Stage,
        static: Config,
        example: tuple[Any, Any],
        shared: Any,
        devices: Sequence[Any],
        given_budget: int | None,
        measured: bool,
    ) -> None:
        """`example` is one run's `(previous_state, inputs)`."""
        budget = given_budget or lanes.default_budget(devices[0])

        def call(function: Callable[..., Any], inputs: Any, common: Any, *leading: Any) -> Any:
            _, numeric, own = inputs
            return function(*leading, {**static, **numeric}, join_data(common, own))

        # Under jit, each function is traced once, though it is sized, checked and compiled.
        @jax.jit
        def begin(lane: Any, common: Any) -> Any:
            previous, inputs = lane
            key = jax.random.key(inputs[0])
            return pack(call(stage.begin, inputs, common, unpack(previous), key))

        @jax.jit
        def advance(lane: Any, common: Any) -> Any:
            state, steps, inputs = lane
            assert stage.advance is not None
            return pack(call(stage.advance, inputs, common, unpack(state), steps))

        @jax.jit
        def measure(lane: Any, common: Any) -> Any:
            state, inputs = lane
            return call(experiment.measure, inputs, common, unpack(state))

        self.state_shape = shape = jax.eval_shape(begin, example, shared)
        self._parts = {"begin": _part(begin, example, shared, budget)}
        if stage.advance:
            lane = (shape, np.int32(0), example[1])
            self._parts["advance"] = _part(advance, lane, shared, budget)
        if measured:
            self._parts["measure"] = _part(measure, (shape, example[1]), shared, budget)
        self.segment = 4
        self._shared, self._devices = shared, devices
        self._whole_budget = given_budget or cores.budget()
        # However many cores there are, so that their number does not change the rounding.
        self._halved = devices[0].platform == "cpu" and not given_budget
        self._quick = bool(static.get("quick_compile"))
        self._main = self._parts["advance" if stage.advance else "begin"]
        self._widths: dict[tuple[int, int], int] = {}
        self._narrower: dict[int, Program] = {}
        self._compile(self._main.fits)

    def _compile(self, width: int) -> None:
        self._batch, batches = width * len(self._devices), 1
        if [device.platform for device in self._devices] == ["cpu"]:
            each = max(part.size * min(width, part.fits) for part in self._parts.values())
            batches = max(min(cores.count(), self._whole_budget // each), 1)
        self.size = self._batch * batches
        self._compiled = {
            name: cores.SideBySide(
                lanes.over_lanes(part.function, width, part.fits, self._devices, self._quick)
            )
            for name, part in self._parts.items()
        }

    def narrowed(self, runs: int, steps: int) -> "Program":
        """The program for a sweep that has `runs` runs of this stage, of `steps` steps at most."""
        if (runs, steps) not in self._widths:
            turns = steps if "advance" in self._parts else math.inf
            work = cost.work(self._main.traced.jaxpr, turns)
            self._widths[runs, steps] = lanes.narrowed(self._main.fits, runs, work, self._halved)
        if (width := self._widths[runs, steps]) == self._main.fits:
            return self
        if width not in self._narrower:
            self._narrower[width] = copy.copy(self)
            self._narrower[width]._compile(width)
        return self._narrower[width]

    def check(self, numeric: Config) -> None:
        """Refuses whole numbers that would not behave as in Python."""
        for part in self._parts.values():
            part.arithmetic.check(numeric)

    def stack(self, trees: Sequence[Any]) -> list[Any]:
        """Puts up to `size` runs' pytrees on the devices."""
        groups = (trees[i : i + self._batch] for i in range(0, len(trees), self._batch))
        stacked = (lanes.stack(group, self._batch) for group in groups)
        return [lanes.place(each, self._devices, lanes=True) for each in stacked]

    def unstack(self, states: Sequence[Any], count: int) -> list[Any]:
        """The first `count` runs' states, on the host."""
        counts = (min(left, self._batch) for left in range(count, 0, -self._batch))
        return [run for pair in zip(states, counts, strict=True) for run in lanes.unstack(*pair)]

    def _call(self, name: str, *arguments: Sequence[Any]) -> list[Any]:
        return self._compiled[name]([*zip(*arguments, strict=True)], self._shared)

    def begin(self, previous: Any, inputs: Any) -> Any:
        """The states at the start of the stage."""
        return self._call("begin", previous, inputs)

    def advance(self, states: Any, steps: Sequence[int], inputs: Any) -> Any:
        """Moves each run on by its own number of steps, and tunes `segment` to the speed seen."""
        counts = self.stack([np.int32(count) for count in steps])
        started = time.perf_counter()
        states = self._call("advance", states, counts, inputs)
        self.segment = segment_length(states, max(steps), started, _SEGMENT_SECONDS)
        return states

    def measure(self, states: Any, inputs: Any, count: int) -> list[Any]:
        """The first `count` runs' metrics."""
        return self.unstack(self._call("measure", states, inputs), count)
