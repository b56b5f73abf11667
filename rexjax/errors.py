"""The error raised for bad input, and helpers that word it."""

import difflib
from collections.abc import Collection


class InputError(ValueError):
    """A file, flag or argument is wrong. Commands print the message without a traceback."""


def suggestion(name: str, known: Collection[str]) -> str:
    """Returns " Did you mean ...?" when `name` is close to one of `known`, else nothing."""
    close = difflib.get_close_matches(name, list(known), n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def check_choice(kind: str, name: str, known: Collection[str]) -> None:
    """Raises `InputError` unless `name` is one of `known`."""
    if name not in known:
        raise InputError(
            f"unknown {kind} {name!r}.{suggestion(name, known)} Choose from: {', '.join(known)}."
        )
