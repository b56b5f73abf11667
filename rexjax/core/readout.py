"""A method's own prediction step. It travels with the parameters, so `predict` always takes it."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax

Tensors = dict[str, jax.Array]
# A domain's context is the mean over this many of its rows at most, evenly spaced.
CONTEXT_ROWS = 256


class FirstLayer(NamedTuple):
    """A dense first layer, on inputs that need not be an array. Its model takes `Shifted` ones.

    Attributes:
      project: `(x, kernel)` multiplies a batch of inputs by any kernel with `inputs` rows.
      width: its outputs.
    """

    project: Callable[[Any, jax.Array], jax.Array]
    inputs: int
    width: int


class Shifted(NamedTuple):
    """Inputs, and what further inputs add to the first layer's outputs."""

    x: Any
    offsets: jax.Array

    def map(self, function: Callable[[Any], Any]) -> "Shifted":
        """Applies `function` to the inputs."""
        return Shifted(function(self.x), self.offsets)


class Network(NamedTuple):
    """The task's trained model, as a `Readout` sees it. `run(x)` gives `(logits, features)`."""

    run: Callable[[Any], tuple[jax.Array, Any]]
    first_layer: FirstLayer | None = None


@dataclasses.dataclass(frozen=True)
class Readout(abc.ABC):
    """How a method predicts. Subclass it as a frozen dataclass of numbers and strings.

    Attributes:
      adapts: whether a prediction depends on the domain's other rows, through their `summary`.
      projected: the tensors that are kernels for the first layer's `project`.
    """

    adapts: ClassVar[bool] = False
    projected: ClassVar[tuple[str, ...]] = ()

    @abc.abstractmethod
    def logits(self, own: Tensors, network: Network, x: Any, context: Any) -> jax.Array:
        """The method's outputs for a batch, `[row, ...]`.

        Args:
          own: the method's arrays: `Extended.own`.
          network: the task's model. `network.run(x)` gives its `(logits, features)`.
          x: a batch of inputs.
          context: if it `adapts`, the mean `summary` of each row's domain.
        """

    def summary(self, own: Tensors, network: Network, x: Any) -> jax.Array:
        """What each row says of its domain, `[row, ...]`. Define it if the readout `adapts`."""
        raise NotImplementedError


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Extended:
    """A model's parameters, beside those of a method's own prediction step.

    The optimiser trains both, and averaging weights averages both. `rexjax.predict` and
    `rexjax.evaluate` take it in the parameters' place.

    Attributes:
      model: the model's parameters.
      own: the method's arrays, by name.
      readout: how they predict together.
    """

    model: Any
    own: Tensors
    readout: Readout = dataclasses.field(metadata={"static": True})


def model_params(params: Any) -> Any:
    """The model's own parameters, whether or not they are extended."""
    return params.model if isinstance(params, Extended) else params


def newly_extended(before: Any, after: Any) -> bool:
    """Whether a method has just added its own parameters to the model's."""
    return isinstance(after, Extended) and not isinstance(before, Extended)


def evenly_spaced(index: Any, used: Any, rows: Any) -> Any:
    """The `index`th of `used` places among `rows`: `index * rows // used`, without overflow."""
    return index * (rows // used) + index * (rows % used) // used


def adapts(params: Any) -> bool:
    """Whether predictions with these parameters need a context."""
    return isinstance(params, Extended) and params.readout.adapts
