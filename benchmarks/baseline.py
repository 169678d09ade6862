"""The whole product against another checkout, to see what a change has cost."""

import math
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from statistics import median
from typing import Any

from benchmarks.collection import CONTROL, MODELS, NEAR, entries
from benchmarks.harness import COMMAND, ROOT, Harness, Target, run_python
from benchmarks.suites import Scope

MOST_SLOWDOWN, PLAN_SHARE = 1.2, 0.5
STARTS = {"loaded": "with its libraries loaded", "fresh": "in a fresh process"}
LOWERED = MODELS / "sparse" / "rosenbrock-1000.toml", MODELS / "quadratic-chain.toml"


def run(harness: Harness, scope: Scope, other: Path) -> None:
    def compare(case: str, arguments: list[Any], seconds_of=lambda run: run["wall"]) -> None:
        """The two take turns, so that a drift in the machine's speed falls on both."""
        pairs = [[run_python(arguments, harness.limit, one)[0] for one in (other, ROOT)] for _ in range(scope.repeats)]
        before, now = pairs[-1]
        known = before.get("objective") if before["status"] == "optimal" else None
        ratio = median(seconds_of(ours) / seconds_of(theirs) for theirs, ours in pairs)
        harness.keep("baseline", case, "momentsdp", now | {"size": max(abs(known or 0), 1e-6), "ratio": ratio}, known)

    for model in (one for one in LOWERED if harness.chosen([one.stem])):
        compare(
            f"lowering {model.stem}",
            [ROOT / "benchmarks" / "lowering_time.py", model],
            lambda run: run["seconds"]["total"],
        )
    if not harness.only:
        loop = [ROOT / "benchmarks" / "closed_loop.py", scope.control_steps]
        compare("Controller.step", loop, lambda run: run["seconds"]["total"])
    for name in harness.chosen(
        scope.old_examples or sorted(one.stem for one in other.glob("momentsdp/examples/*.toml"))
    ):
        compare(name, [*COMMAND, "solve", name, "--json"])


def run_first_plans(harness: Harness, other: Path) -> None:
    published = entries(*CONTROL)
    for name, start in product(harness.chosen(published), STARTS):
        entry = published[name]
        enough = entry.sign * entry.best + NEAR * entry.size
        arguments = [ROOT / "benchmarks" / "near_plan.py", entry.path, entry.sign, enough, start]
        for tool, checkout in (("baseline", other), ("momentsdp", ROOT)):
            harness.keep("first-plans", f"{name}, {start}", tool, run_python(arguments, harness.limit, checkout)[0])


def _first_plan_targets(harness: Harness) -> Iterator[Target]:
    for start, words in STARTS.items():
        runs = [one for one in harness.records if one["suite"] == "first-plans" and one["case"].endswith(start)]
        ours, theirs = (
            [one.get("seconds", {}).get("total", math.inf) for one in runs if one["tool"] == tool]
            for tool in ("momentsdp", "baseline")
        )
        for name, pick in (("Median", median), ("Longest", max)) if ours and theirs else ():
            share = pick(ours) / pick(theirs)
            measured = f"{share:.2f}: {pick(ours):.2f} s against {pick(theirs):.2f} s"
            what = f"{name} time to a plan within 0.5%, {words}"
            yield Target(what, f"at most {PLAN_SHARE} of the baseline's", measured, share <= PLAN_SHARE)


def targets(harness: Harness) -> Iterator[Target]:
    yield from _first_plan_targets(harness)
    ratios = sorted(
        ((one["ratio"], one["case"]) for one in harness.records if one["suite"] == "baseline" and "ratio" in one),
        reverse=True,
    )
    for ratio, case in (pair for pair in ratios if pair[1].startswith("lowering")):
        yield Target(f"{case.capitalize()}, against the baseline", "reported", f"{1 / ratio:.1f} times as fast", True)
    if ratios := [pair for pair in ratios if not pair[1].startswith("lowering")]:
        slowest = [pair for pair in ratios if pair[0] > MOST_SLOWDOWN] or ratios[:1]
        measured = ", ".join(f"{ratio:.2f} ({case})" for ratio, case in slowest)
        yield Target(
            "The baseline's examples as whole processes, and a controller's step: the slowest",
            f"at most {MOST_SLOWDOWN} times its time",
            f"{measured}; median {median(ratio for ratio, _ in ratios):.2f}",
            ratios[0][0] <= MOST_SLOWDOWN,
        )
