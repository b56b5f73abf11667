"""XLA's options for a sweep's programs on a CPU. They change speed and rounding, and nothing else.

An option is left out if this version of XLA does not know it, or if `XLA_FLAGS` sets it.
"""

import functools
import os

import jax

# The older code generator compiles in about half the time, and its code is about a fifth slower.
_QUICK: dict[str, str | bool] = {"xla_cpu_use_fusion_emitters": False}
# By default XLA hands sums to a library. For the many short sums of small runs under vmap, its own
# loops are about three times faster, so the library gets only the matrix products.
_VMAPPED = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}


@functools.cache
def _known(name: str, value: str | bool) -> bool:
    try:
        jax.jit(lambda: None, compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def options(platform: str, *, vmapped: bool, quick: bool) -> dict[str, str | bool]:
    """The `compiler_options` of `jax.jit` for one program."""
    if platform != "cpu":
        return {}
    wanted = {**(_QUICK if quick else {}), **(_VMAPPED if vmapped else {})}
    own = os.environ.get("XLA_FLAGS", "")
    return {k: v for k, v in wanted.items() if k not in own and _known(k, v)}
