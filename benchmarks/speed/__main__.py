"""Times rexjax and a baseline in turn. Nothing else should be running.

Run it from the repository's root, or with `make bench`.
"""

import argparse
import compileall
import json
import shlex
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from typing import Any

from benchmarks.speed import growth, works
from benchmarks.speed.measure import OURS, ROOT, BenchmarkError, Measured, measure, process

_EXTRAS = ("import", "growth")
_IMPORT_MARGIN = 0.2
# Rounds go on, up to `--rounds`, while a work has taken less than this.
_ROUND_SECONDS = 120


def _line(*cells: Any) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def _heading(*cells: str) -> None:
    print()
    _line(*cells)
    _line(*["---"] * len(cells))


def _figure(value: float | None, unit: str = "") -> str:
    if value is None:
        return "-"
    return (f"{value:,.0f}" if value >= 100 else f"{value:.3g}") + unit


def _as_asked(command: Sequence[str], spec: works.Spec) -> Measured:
    """`measure`, after a run that fills a cache of compiled programs if the spec is "warm"."""
    if not spec.get("warm"):
        return measure(command, spec)
    with tempfile.TemporaryDirectory() as folder:
        measure(command, spec | {"cache": folder})
        return measure(command, spec | {"cache": folder})


class Comparison:
    """Measures works. A long process that two works have in common runs once."""

    def __init__(self, baseline: Sequence[str], rounds: int, share: float) -> None:
        self._commands, self._rounds, self._share = (OURS, baseline), rounds, share
        self._long: dict[str, Measured] = {}
        self.peak = 1e9 * (measure(OURS, {"work": "peak"}).score or 0)

    def _measure(self, side: int, spec: works.Spec) -> Measured:
        key = json.dumps([side, spec])
        found = self._long.get(key) or _as_asked(self._commands[side], spec)
        if found.seconds > _ROUND_SECONDS:
            self._long[key] = found
        return found

    def report(self, name: str, work: works.Work) -> None:
        """Prints one work's line: the median round's figures, rexjax's before the baseline's."""
        specs = [works.shortened(spec, self._share) for spec in (work.ours, work.baseline)]
        rounds: list[list[Measured]] = []
        end = time.perf_counter() + _ROUND_SECONDS
        while not rounds or (len(rounds) < self._rounds and time.perf_counter() < end):
            rounds.append([self._measure(side, spec) for side, spec in enumerate(specs)])
        runs = len(specs[0].get("penalty_weights", [0]))

        def times(pair: list[Measured]) -> tuple[float, float]:
            return pair[0].total(work.whole), pair[1].total(work.whole, runs)

        def ratio(pair: list[Measured]) -> float:
            return times(pair)[1] / times(pair)[0]

        def both(read: Callable[[int], float | None], unit: str = "") -> str:
            return " / ".join(_figure(read(side), unit) for side in (0, 1))

        def of_peak(side: int) -> float | None:
            count = works.flops(specs[side], side == 0)
            return count and 100 * count / pair[side].total(work.whole) / self.peak

        rounds.sort(key=ratio)
        pair = rounds[(len(rounds) - 1) // 2]
        spread = f" ({_figure(ratio(rounds[0]))} to {_figure(ratio(rounds[-1]))})"
        met = ratio(pair) >= (work.target or 0)
        met &= work.ours["work"] != "quick" or (pair[0].score or 0) >= 0.68
        _line(
            name,
            both(lambda side: times(pair)[side]) + " *" * (pair[1].share < runs),
            _figure(ratio(pair), "×") + spread * (len(rounds) > 1),
            f"{work.target:g}×: {'met' if met else 'MISSED'}" if work.target else "-",
            _figure(pair[0].compile_seconds),
            both(lambda side: pair[side].mebibytes),
            both(of_peak, "%"),
            both(lambda side: pair[side].score),
            both(lambda side: pair[side].stolen, "%"),
        )


def _imports(rounds: int) -> None:
    codes = ("import rexjax", "import jax, optax")
    each = [[process([sys.executable, "-c", code])[1] for code in codes] for _ in range(3 * rounds)]
    ours, theirs = map(statistics.median, zip(*each, strict=True))
    verdict = "met" if ours - theirs <= _IMPORT_MARGIN else "MISSED"
    print(f"\n`{codes[0]}` takes {ours:.2f} s, and `{codes[1]}` {theirs:.2f} s.")
    print(f"The target is within {_IMPORT_MARGIN} s: {verdict}.")


def _growth(share: float) -> None:
    # The commands print their progress, so the table waits until they have all ended.
    each = [measure(OURS, works.shortened(spec, share)) for spec in growth.SIZES.values()]
    _heading("work", "seconds", "of which compiling", "peak MiB")
    for name, found in zip(growth.SIZES, each, strict=True):
        _line(name, *map(_figure, (found.seconds, found.compile_seconds, found.mebibytes)))


def _by_default(known: Sequence[str]) -> Sequence[str]:
    """The works that suit this processor. Another process asks, so that this one stays small."""
    if measure(OURS, {"work": "bfloat16"}).score:
        return known
    print("This processor has no bfloat16 instructions, so those works run only if you name them.")
    return [name for name in known if not name.endswith("_bfloat16")]


def main(arguments: Sequence[str] | None = None) -> int:
    known = [*works.WORKS, *_EXTRAS]
    parser = argparse.ArgumentParser("python -m benchmarks.speed", description=__doc__)
    parser.add_argument("works", nargs="*", help=f"of {', '.join(known)}; by default all")
    parser.add_argument("--baseline", required=True, help="the baseline's command")
    parser.add_argument("--rounds", type=int, default=5, help="the most turns that each side takes")
    parser.add_argument("--share", type=float, default=1, help="of the steps, for a trial run")
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.works if name not in known]:
        parser.error(f"unknown work {unknown[0]!r}. Choose from: {', '.join(known)}.")
    if options.rounds < 1 or not 0 < options.share <= 1:
        parser.error("--rounds must be at least 1, and --share above 0 and at most 1.")
    try:
        baseline = shlex.split(options.baseline)
    except ValueError as error:
        parser.error(f"--baseline: {error}.")
    if not baseline:
        parser.error("--baseline is empty.")
    if options.share < 1:
        print(f"A trial with {options.share:g} of the steps: the targets are for all of them.")
    try:
        chosen = options.works or _by_default(known)
        if compared := [name for name in chosen if name in works.WORKS]:
            comparison = Comparison(baseline, options.rounds, options.share)
            print(f"Matrix products peak at {comparison.peak / 1e9:.0f} GFLOP/s.")
            print("Pairs are rexjax / baseline. * marks a baseline scaled up from a slice.")
            headings = ("seconds", "faster", "target", "compiling", "peak MiB", "of peak", "score")
            _heading("work", *headings, "stolen")
            for name in compared:
                comparison.report(name, works.WORKS[name])
        if "import" in chosen:
            _imports(options.rounds)
        if "growth" in chosen:
            _growth(options.share)
    except BenchmarkError as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    for package in ("rexjax", "experiments"):  # As pip has done for the baseline's packages.
        compileall.compile_dir(ROOT / package, quiet=1)
    sys.exit(main())
