"""Write a certificate for each published problem, and check it with the checker alone."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from statistics import median

from benchmarks.collection import CONTROL, PROOF_GAP, entries
from benchmarks.harness import COMMAND, Harness, Record, Target, run_python
from benchmarks.race_report import CERTIFICATE_COLUMNS, certificate_cells, table

SECONDS, KILL_AFTER = 60, 330
LEAST_CHECKED, MOST_SLOWER, MOST_MEGABYTES = 17, 10, 50


def run(harness: Harness, folder: Path, seconds: float | None, cases: Sequence[str]) -> None:
    known = entries(*CONTROL)

    def write_and_check(name: str) -> None:
        entry, path = known[name], folder / f"{name}.json.gz"
        options = ["--time-limit", seconds or SECONDS, "--gap", PROOF_GAP, "--certificate", path, "--json"]
        solved = run_python([*COMMAND, "solve", entry.path, *options], KILL_AFTER)[0]
        checked = run_python(["-m", "momentsdp.checker", entry.path, path, "--json"], KILL_AFTER)[0]
        figures = {
            "solve": solved.get("seconds", {}).get("total", math.nan),
            "written": solved["wall"],
            "bytes": path.stat().st_size if path.exists() else 0,
        }
        harness.keep("certificates", name, "checker", checked | entry.facts | figures, entry.best)

    harness.each(partial(write_and_check, name) for name in harness.chosen(cases or known))


def targets(harness: Harness) -> Iterator[Target]:
    runs = [one for one in harness.records if one["suite"] == "certificates"]
    if proved := [one for one in runs if one["status"] == "optimal"]:
        slower, largest = median(one["wall"] / one["solve"] for one in proved), max(one["bytes"] for one in runs) / 1e6
        yield Target(
            "Checked proofs", f"{LEAST_CHECKED}", f"{len(proved)} of {len(runs)}", len(proved) >= LEAST_CHECKED
        )
        yield Target(
            "The median check, over its solve", f"at most {MOST_SLOWER}", f"{slower:.1f}", slower <= MOST_SLOWER
        )
        yield Target("The largest certificate", f"{MOST_MEGABYTES} MB", f"{largest:.2g} MB", largest <= MOST_MEGABYTES)


def tables(records: list[Record]) -> Iterator[str]:
    def row(one: Record) -> list[str]:
        return [f"`{one['case']}`", *certificate_cells(one), f"{one['solve']:.1f}", f"{one['written']:.1f}"]

    if runs := sorted((one for one in records if one["suite"] == "certificates"), key=lambda one: one["case"]):
        yield "## Certificates\n"
        yield table(["Model", *CERTIFICATE_COLUMNS, "Solve, s", "Solve and write, s"], map(row, runs))
