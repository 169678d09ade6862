"""The search against a plain C loop, and the whole product against an older checkout."""

import os
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.collection import MODELS
from benchmarks.harness import COMMAND, ROOT, WORKER, Harness, Record, Target, run_python
from benchmarks.suites import Scope, with_horizon

WARM = ROOT / "benchmarks" / "warm.py"
# Two copies of a program share nothing, so the slower one shows what a second core is worth on this machine.
TWO_AT_ONCE = """
import json, subprocess, sys
copies = [subprocess.Popen(sys.argv[1:], stdout=subprocess.PIPE) for _ in range(2)]
print(json.dumps(max((json.load(one.stdout) for one in copies), key=lambda found: found["seconds"]["total"])))
"""


def sweep(harness: Harness, scope: Scope, folder: Path) -> None:
    horizon, program = scope.search_horizon, folder / "sweep"
    case, known = f"on-off, {horizon} stages", None
    if compiler := shutil.which(os.environ.get("CC", "cc")):
        source = ROOT / "benchmarks" / "peers" / "sweep.c"
        subprocess.run([compiler, "-O3", "-march=native", "-o", program, source, "-lm"], check=True)
        launch = "import os, sys; os.execv(sys.argv[1], sys.argv[1:])"
        known = harness.measure("sweep", case, "C loop", ["-c", launch, program, horizon]).get("objective")
        harness.measure("sweep", case, "2 C loops", ["-c", TWO_AT_ONCE, program, horizon], known)
    else:
        print("sweep: there is no C compiler, so the plain loop is left out", file=sys.stderr)
    model = with_horizon(MODELS / "on-off.toml", folder, horizon)
    for threads in (1, 2):
        harness.measure(
            "sweep", case, f"{threads} thread{'s' * (threads > 1)}", [*WORKER, "sweep", model, threads], known
        )


def baseline(harness: Harness, scope: Scope, folder: Path, old: Path) -> None:
    def compare(case: str, arguments: list[Any], repeats: int = 1) -> None:
        """The two take turns, so that a drift in the machine's speed falls on both."""
        runs = [[run_python(arguments, harness.limit, checkout)[0] for checkout in (old, ROOT)] for _ in range(repeats)]
        before, now = (min(own, key=lambda run: run["wall"]) for own in zip(*runs, strict=True))
        harness.keep("baseline", case, "before", before)
        known = before.get("objective") if before["status"] == "optimal" else None
        harness.keep("baseline", case, "momentsdp", now | {"size": max(abs(known or 0), 1e-6)}, known)

    if not harness.only:
        compare("warm solve", [WARM, "solve", with_horizon(MODELS / "on-off.toml", folder, scope.search_horizon)])
        compare("controller", [WARM, "control", scope.control_steps])
    examples = {path.stem: path for path in sorted((old / "momentsdp" / "examples").glob("*.toml"))}
    for name in harness.chosen(scope.old_examples or examples):
        compare(name, [*COMMAND, "solve", examples[name], "--json"], scope.repeats)


def _seconds(record: Record) -> float:
    return record["seconds"]["total"]


def targets(harness: Harness, scope: Scope) -> Iterator[Target]:
    def timed(suite: str, case: str, *tools: str) -> list[Record]:
        found = [record for tool in tools if (record := harness.find(suite, case, tool)) and "seconds" in record]
        return found if len(found) == len(tools) else []

    case = f"on-off, {scope.search_horizon} stages"
    if pair := timed("sweep", case, "1 thread", "C loop"):
        ours, plain = (1e9 * _seconds(record) / record["moves"] for record in pair)
        measured = f"{ours / plain:.2f} times ({ours:.0f} ns a move, against {plain:.0f})"
        yield Target(
            "The sweep on one core, against a plain C loop", "at most 1.5 times", measured, ours <= 1.5 * plain
        )
    if pair := timed("sweep", case, "1 thread", "2 threads"):
        ratio = _seconds(pair[0]) / _seconds(pair[1])
        measured = f"{ratio:.2f} times"
        if pair := timed("sweep", case, "C loop", "2 C loops"):
            measured += f" (two C loops at once: {2 * _seconds(pair[0]) / _seconds(pair[1]):.2f})"
        yield Target("The sweep on two threads, against one", "1.6 times as fast", measured, ratio >= 1.6)
    for case, what, least in (("warm solve", "A warm `solve` of on-off", 4), ("controller", "`Controller.step`", 10)):
        if pair := timed("baseline", case, "before", "momentsdp"):
            before, now = map(_seconds, pair)
            measured = f"{before / now:.1f} times ({now:.2g} s, against {before:.2g})"
            yield Target(
                f"{what}, against the baseline's `solve`", f"{least} times as fast", measured, before >= least * now
            )
    if pair := timed("baseline", "warm solve", "before", "momentsdp"):
        before, now = (record["peak_mb"] for record in pair)
        yield Target(
            "Peak memory of that warm `solve`", "no more", f"{now:.0f} MB, against {before:.0f}", now <= before
        )
    cases = {record["case"] for record in harness.records if record["suite"] == "baseline"} - {
        "warm solve",
        "controller",
    }
    pairs = filter(None, (timed("baseline", case, "before", "momentsdp") for case in cases))
    if ratios := sorted(((now["wall"] / before["wall"], now["case"]) for before, now in pairs), reverse=True):
        slowest = [pair for pair in ratios if pair[0] > 1.3] or ratios[:1]
        measured = ", ".join(f"{ratio:.2f} ({case})" for ratio, case in slowest)
        yield Target(
            f"The baseline's {len(ratios)} examples as whole processes, slowest",
            "at most 1.3 times its time",
            f"{measured}; median {ratios[len(ratios) // 2][0]:.2f}",
            ratios[0][0] <= 1.3,
        )
