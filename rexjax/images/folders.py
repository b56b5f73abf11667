"""Reads `domain/class/file` folders, and checks every image before any training."""

import hashlib
import json
import logging
import os
import unicodedata
from collections.abc import Iterator
from pathlib import Path

from PIL import Image

from rexjax.errors import InputError
from rexjax.images import stream
from rexjax.images.collection import CHECK, ImageSet, labelled
from rexjax.images.decode import SUFFIXES, decode, read_bytes
from rexjax.runs import tensor_file
from rexjax.sweeps.experiment import digest

_SHOWN = 10
_log = logging.getLogger("rexjax")


def _hidden(name: str) -> bool:
    return name.startswith((".", "__MACOSX", "@eaDir"))


def _folders(parent: Path) -> list[Path]:
    found = (path for path in parent.iterdir() if path.is_dir() and not _hidden(path.name))
    return sorted(found, key=lambda path: path.name)


def text_of(name: str) -> str:
    """A file's name as valid text, spelt the same whichever system wrote it."""
    return unicodedata.normalize("NFC", os.fsencode(name).decode(errors="replace"))


def image_files(folder: Path, strays: list[str]) -> Iterator[str]:
    """The images in and below a folder, in torchvision's order. Other files go to `strays`."""

    def refuse(error: OSError) -> None:
        raise InputError(f"cannot read {error.filename}: {error.strerror}.")

    for root, _, names in sorted(os.walk(folder, onerror=refuse)):
        if not any(map(_hidden, Path(root).relative_to(folder).parts)):
            for name in sorted(name for name in names if not _hidden(name)):
                if name.lower().endswith(SUFFIXES):
                    yield os.path.join(root, name)
                else:
                    strays.append(os.path.join(root, name))


def _stamp(path: str) -> tuple[int, int] | None:
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns


def _check(root: Path, paths: list[str], cache: Path) -> tuple[str, dict[str, str]]:
    """A fingerprint of the good images' names and bytes, and what is wrong with the others.

    The answer is kept in `cache` for as long as no file's size or time changes.
    """
    stamps = hashlib.sha256()
    for path in paths:
        stamps.update(json.dumps([path, _stamp(path)]).encode())
    file = cache / f"check-{digest(str(root.resolve()), stamps.hexdigest())}.safetensors"
    if kept := tensor_file.cached(file, CHECK):
        return kept.fields["fingerprint"], kept.fields["bad"]

    def look(index: int) -> bytes | str:
        try:
            contents = read_bytes(Path(paths[index]))
            decode(contents, paths[index])
        except InputError as error:
            return str(error)
        name = text_of(Path(paths[index]).relative_to(root).as_posix())
        return hashlib.sha256(name.encode() + b"\0" + contents).digest()

    _log.info("checking %d images", len(paths))
    hasher, bad = hashlib.sha256(), {}
    for path, result in zip(paths, stream.mapped(look, 0, len(paths)), strict=True):
        if isinstance(result, str):
            bad[path] = result
        else:
            hasher.update(result)
    fields = {"fingerprint": hasher.hexdigest()[:20], "bad": bad}
    tensor_file.write(file, CHECK, {}, fields)
    return hasher.hexdigest()[:20], bad


def load(root: Path, cache: Path, name: str | None = None, skip_bad: bool = False) -> ImageSet:
    """The images under `root`. Domains and classes are numbered in the order of their names."""
    if not root.is_dir():
        raise InputError(f"{root} is not a folder.")
    found: list[tuple[str, str, str]] = []
    strays: list[str] = []
    for domain in _folders(root):
        strays += [str(p) for p in domain.iterdir() if not (p.is_dir() or _hidden(p.name))]
        for group in _folders(domain):
            names = text_of(domain.name), text_of(group.name)
            found += [(*names, path) for path in image_files(group, strays)]
    if not found:
        raise InputError(f"{root} has no images laid out as DIR/domain/class/file.")
    fingerprint, bad = _check(root, [path for *_, path in found], cache)
    if bad and not skip_bad:
        listed = " ".join([*bad.values()][:_SHOWN]) + " ..." * (len(bad) > _SHOWN)
        raise InputError(
            f"{len(bad)} of {len(found)} images cannot be used. {listed} "
            "Remove them, or pass --skip_bad_images."
        )
    warnings = [f"skipped: {problem}" for problem in bad.values()]
    if strays:
        warnings.append(
            f"ignored {len(strays)} files that are not images in a class's folder, such as "
            f"{min(strays)}."
        )
    paths: list[str] = []
    classes: dict[str, list[str]] = {}
    for domain_name, class_name, path in found:
        if path not in bad:
            paths.append(os.path.abspath(path))
            classes.setdefault(domain_name, []).append(class_name)

    def read(row: int) -> Image.Image:
        return decode(read_bytes(Path(paths[row])), paths[row])

    return labelled(
        name or text_of(root.resolve().name), dict(classes), read, fingerprint, warnings
    )
