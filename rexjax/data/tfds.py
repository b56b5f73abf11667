"""Reads data sets that TFDS has already prepared, without TensorFlow or a connection."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from rexjax.data.mnist import Digits, subsample
from rexjax.errors import InputError


def _prepared_folder(name: str, root: Path) -> Path:
    base, _, version = name.partition(":")
    found = [
        info.parent
        for info in (root / base).glob("*/dataset_info.json")
        if re.fullmatch(r"\d+\.\d+\.\d+", info.parent.name) and version in ("", info.parent.name)
    ]
    if not found:
        raise InputError(
            f"no prepared TFDS data set {name!r} in {root}. rexjax never downloads: prepare it "
            "with `tfds build NAME --file_format=array_record`."
        )
    return max(found, key=lambda path: [int(part) for part in path.name.split(".")])


def data_source(name: str, root: Path | None, split: str) -> Any:
    """A split of `name[/config][:version]` as a sequence of dicts. `root` is TFDS's data_dir."""
    root = root or Path(os.environ.get("TFDS_DATA_DIR", Path.home() / "tensorflow_datasets"))
    folder = _prepared_folder(name, root)
    try:
        import tensorflow_datasets as tfds
    except ImportError:
        raise InputError("TFDS is missing: install rexjax with the `tfds` extra.") from None
    # Some releases look for Google credentials and a metadata host even for local data.
    tfds.core.utils.gcs_utils._is_gcs_disabled = True
    builder = tfds.builder_from_directory(folder)
    if builder.info.file_format != tfds.core.FileFormat.ARRAY_RECORD:
        raise InputError(
            f"{folder} is not in the array_record format, which reading without TensorFlow "
            "needs. Prepare it again with `tfds build NAME --file_format=array_record`."
        )
    if split not in builder.info.splits:
        raise InputError(f"{folder} has no {split!r} split.")
    return builder.as_data_source(split=split)


def tfds_digits(name: str, root: Path | None) -> Digits:
    """The "train" split of an MNIST-like data set, with features "image" and "label"."""
    try:
        source = data_source(name, root, "train")
        examples = source.__getitems__(range(len(source)))
        images = np.stack([example["image"] for example in examples])
        labels = np.array([example["label"] for example in examples])
    except InputError:
        raise
    except KeyError as error:
        raise InputError(f"TFDS data set {name!r} has no feature {error}.") from None
    except (OSError, RuntimeError, ValueError, IndexError) as error:
        raise InputError(f"TFDS data set {name!r} is damaged or incomplete: {error}") from None
    return subsample(images[..., 0] if images.shape[3:] == (1,) else images, labels, name)
