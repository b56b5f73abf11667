"""Runs one compiled function on several batches at once, each on a core of its own.

XLA spreads only large operations over the cores, and waits for all of them after each one. Whole
batches side by side keep every core busy. They are the same program, so they round as they would
one after another.
"""

import contextlib
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax

# The share of the machine's memory that batches side by side may take, unless a budget is given.
_SHARE = 0.25


def count() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def budget() -> int:
    """The default bytes for all the batches that run at once."""
    limits = []
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(OSError, ValueError):  # A container's own.
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text("ascii")))
    return int(_SHARE * min(limits, default=2**33))


class SideBySide:
    """A jitted `function(batch, shared)`, for a list of batches of the same shapes."""

    def __init__(self, function: Any) -> None:
        self._function = function
        self._compiled: Callable[[Any, Any], Any] | None = None
        self._alone = False

    def __call__(self, batches: Sequence[Any], shared: Any) -> list[Any]:
        if len(batches) > 1 and self._compiled is None and not self._alone:
            # Here, and not in the threads: JAX's settings may hold for this thread only.
            lowered = self._function.lower(batches[0], shared)
            # Calls to Python or to LAPACK may not bear running twice at once.
            self._alone = "custom_call" in lowered.as_text()
            self._compiled = None if self._alone else lowered.compile()
        if len(batches) < 2 or (compiled := self._compiled) is None:
            return [(self._compiled or self._function)(batch, shared) for batch in batches]
        with ThreadPoolExecutor(len(batches)) as pool:
            return [*pool.map(lambda own: jax.block_until_ready(compiled(own, shared)), batches)]
