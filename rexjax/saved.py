"""Opens a saved model of any kind."""

import itertools
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from rexjax.errors import require_extra
from rexjax.runs import tensor_file

TABLE_MODEL = tensor_file.Format("rexjax.model", 1)
IMAGE_MODEL = tensor_file.Format("rexjax.image_model", 1)
POLICY = tensor_file.Format("rexjax.policy", 1)
Layers = list[tuple[np.ndarray, np.ndarray]]


def layer_tensors(layers: Sequence[tuple[np.ndarray, np.ndarray]]) -> dict[str, np.ndarray]:
    """Dense layers under their names in a model's file."""
    return {
        f"layers.{index}.{name}": array
        for index, layer in enumerate(layers)
        for name, array in zip(("kernel", "bias"), layer, strict=True)
    }


def stored_layers(tensors: Mapping[str, np.ndarray]) -> Layers:
    """The inverse of `layer_tensors`."""
    indices = itertools.takewhile(lambda i: f"layers.{i}.bias" in tensors, itertools.count())
    return [(tensors[f"layers.{i}.kernel"], tensors[f"layers.{i}.bias"]) for i in indices]


def load_model(path: str | os.PathLike[str]) -> Any:
    """Opens a `TableModel`, an `ImageModel` or a `control.Policy`. It runs no code."""
    file = tensor_file.read(Path(path), "model", TABLE_MODEL, IMAGE_MODEL, POLICY)
    if file.format == TABLE_MODEL:
        from rexjax.tables import model as table_model

        return table_model.restore(file)
    if file.format == POLICY:
        from rexjax.control import policy

        return policy.restore(file)
    require_extra("images")
    from rexjax.images import model as image_model

    return image_model.restore(file, str(path))
