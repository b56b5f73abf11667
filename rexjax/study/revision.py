"""Names for the code of discovery, so that an edit to it is not answered with old records."""

import functools
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from rexjax.engine.experiment import digest

_MODULES = "groups", "discovery", "learners", "shortcuts", "cues"
# After an edit that changes no result, put the text's new name here, and runs keep their ids.
_UNCHANGED = {"14b762bbb1967125c6bc": "f2d060ac512e8198f1d8"}
# Under that kept name, stored runs drew from all rows alike only with these, and unaveraged.
_FIRST_EVENED = "erm", "jtt", "offset"


@functools.cache
def revision() -> str:
    """Names the code of discovery."""
    found = digest([Path(__file__).with_name(f"{n}.py").read_text("utf-8") for n in _MODULES])
    return _UNCHANGED.get(found, found)


def evened_revision(config: Mapping[str, Any], ungrouped: Collection[str]) -> str:
    """Tells a run that draws from all rows alike from a stored one that had balanced groups."""
    others = config.get("average") or ()
    evened = {run["method"] for run in (config, *others)} & {*ungrouped}
    return "evened" * bool(evened if others else evened - {*_FIRST_EVENED})
