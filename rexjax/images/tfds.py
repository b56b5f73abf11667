"""Prepared TFDS data sets as domains of images. Each is read whole: all its splits together."""

import bisect
import functools
import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from PIL import Image

from rexjax.data import tfds
from rexjax.errors import InputError
from rexjax.images import stream
from rexjax.images.collection import CHECK, ImageSet, labelled
from rexjax.images.decode import decode
from rexjax.runs import tensor_file
from rexjax.sweeps.experiment import digest


@functools.cache
def _source(folder: Path, split: str) -> Any:
    """Opened in each process that reads it, with the images still encoded."""
    skip = tfds.library().decode.SkipDecoding()
    return tfds.builder(folder).as_data_source(split=split, decoders={"image": skip})


def _example(folder: Path, split: str, index: int) -> tuple[bytes, int, Image.Image]:
    name = f"image {index} in the {split} split of {folder}"
    try:
        example = _source(folder, split)[index]
    except (OSError, RuntimeError, ValueError, IndexError) as error:
        raise InputError(f"{name} is damaged or missing: {error}") from None
    return example["image"], int(example["label"]), decode(example["image"], name)


def _check(folder: Path, split: str, count: int, cache: Path) -> dict[str, Any]:
    """A split's labels and fingerprint, and what is wrong with its bad images."""
    stamps = [(p.name, p.stat().st_size, p.stat().st_mtime_ns) for p in sorted(folder.iterdir())]
    file = cache / f"check-{digest(str(folder), split, stamps)}.safetensors"
    if kept := tensor_file.cached(file, CHECK):
        return kept.fields

    def look(index: int) -> tuple[bytes, int] | str:
        try:
            return _example(folder, split, index)[:2]
        except InputError as error:
            return str(error)

    hasher, bad = hashlib.sha256(), []
    labels: list[int | None] = []
    for result in stream.mapped(look, 0, count):
        if isinstance(result, str):
            labels.append(None)
            bad.append(result)
        else:
            labels.append(result[1])
            hasher.update(result[0])
    fields = {"labels": labels, "bad": bad, "fingerprint": hasher.hexdigest()}
    tensor_file.write(file, CHECK, {}, fields)
    return fields


def load(names: Sequence[str], root: Path | None, cache: Path, skip_bad: bool = False) -> ImageSet:
    """One domain for each name; or with one name, such as domainnet, for each of its configs."""
    chosen = {name: name for name in names} if len(names) > 1 else tfds.configs(names[0], root)
    classes: dict[str, list[str]] = {}
    parts, starts, prints, bad = [], [0], [], []
    for domain, name in chosen.items():
        folder = tfds.prepared_folder(name, root).resolve()
        info = tfds.builder(folder).info
        if "image" not in info.features or "label" not in info.features:
            raise InputError(f"TFDS data set {name!r} needs the features 'image' and 'label'.")
        known = getattr(info.features["label"], "names", None)
        for split in sorted(info.splits):
            found = _check(folder, split, info.splits[split].num_examples, cache)
            # An unlabelled image has the label -1.
            rows = [
                i for i, label in enumerate(found["labels"]) if label is not None and label >= 0
            ]
            labels = [found["labels"][row] for row in rows]
            classes.setdefault(domain, []).extend(known[y] if known else str(y) for y in labels)
            parts.append((folder, split, rows))
            starts.append(starts[-1] + len(rows))
            prints.append(found["fingerprint"])
            bad += found["bad"]
    if bad and not skip_bad:
        raise InputError(f"{len(bad)} images cannot be used. {bad[0]} See --skip_bad_images.")

    def read(row: int) -> Image.Image:
        part = bisect.bisect_right(starts, row) - 1
        folder, split, rows = parts[part]
        return _example(folder, split, rows[row - starts[part]])[2]

    warnings = [f"skipped: {problem}" for problem in bad]
    return labelled(",".join(names), dict(classes), read, digest(prints, classes), warnings)
