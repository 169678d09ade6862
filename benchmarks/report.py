"""Write a run's JSON, Markdown tables and plots."""

import json
import os
import platform
import re
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

from benchmarks import ablation, certificates, chance, exports, solvers
from benchmarks.harness import Record, Target
from benchmarks.race_report import compact_tables, draw_solved, table
from benchmarks.solving import RACES, raced

PACKAGES = (
    "numpy",
    "scipy",
    "clarabel",
    "qics",
    "casadi",
    "highspy",
    "numba",
    "picos",
    "pyscipopt",
    "didppy",
    "ncpol2sdpa",
    "ncpoleon",
)
PROVED = ("optimal", "infeasible")


def machine() -> dict[str, Any]:
    description = {"processor": platform.machine(), "cores": os.cpu_count(), "python": platform.python_version()}
    with suppress(OSError, IndexError):
        description["processor"] = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    for package in PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            description[package] = metadata.version(package)
    return description


def _figure(value: float | None, digits: int = 3) -> str:
    return "" if value is None else f"{value:.{digits}g}"


def _row(record: Record) -> list[str]:
    phases = ", ".join(f"{name} {_figure(seconds)}" for name, seconds in record.get("seconds", {}).items())
    sizes = record.get("sizes", {})
    return [
        *(record[key] for key in ("case", "tool", "status")),
        *(_figure(record.get(key), 9) for key in ("objective", "bound")),
        *(_figure(record.get(key), 2) for key in ("gap", "error")),
        _figure(record["wall"]),
        phases,
        f"{record['peak_mb']:.0f}",
        " / ".join(f"{sizes[key]:,}" for key in ("variables", "nonzeros") if key in sizes),
    ]


def write_report(folder: Path, records: list[Record], targets: list[Target]) -> str:
    """summary.md has the targets and the compact tables; results.md adds each record. Returns the table of targets."""
    folder.mkdir(parents=True, exist_ok=True)
    content = {"machine": machine(), "targets": [target._asdict() for target in targets], "records": records}
    (folder / "results.json").write_text(json.dumps(content, indent=1))
    summary = table(["What", "Target", "Measured", "Met"], ((*one[:3], "yes" if one.met else "no") for one in targets))
    parts = [
        "# Benchmarks\n",
        ", ".join(f"{key} {value}" for key, value in machine().items()) + "\n",
        summary * bool(targets),
        *compact_tables(records),
        *ablation.tables(records),
        *certificates.tables(records),
        *chance.tables(records),
        *exports.tables(records),
        *solvers.tables(records),
    ]
    (folder / "summary.md").write_text("\n".join(parts), encoding="utf-8")
    header = [
        "Case",
        "Tool",
        "Status",
        "Value",
        "Bound",
        "Gap",
        "Error",
        "Process, s",
        "Phases, s",
        "Peak, MB",
        "Variables / non-zeros",
    ]
    for suite in dict.fromkeys(record["suite"] for record in records):
        parts += [f"## {suite}\n", table(header, (_row(record) for record in records if record["suite"] == suite))]
    (folder / "results.md").write_text("\n".join(parts), encoding="utf-8")
    for suite, draw in (("scale", _draw_scale), ("proof", _draw_proof), ("solvers", solvers.draw_profile)):
        if chosen := [record for record in records if record["suite"] == suite]:
            _plot(draw, chosen, folder / f"{suite.replace('solvers', 'profile')}.png")
    if any(raced(records, race) for race in RACES):
        _plot(draw_solved, records, folder / "solved.png")
    return summary


def _plot(draw: Any, records: list[Record], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 4.6), dpi=100, layout="constrained")
    draw(figure, records)
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside lower center", ncols=6, frameon=False)
    figure.savefig(path)


def _draw_scale(figure: Any, records: list[Record]) -> None:
    axes = figure.subplots()
    for tool in ("relax", "export", "bound", "ncpol2sdpa", "ncpoleon"):
        runs = [run for run in records if run["tool"] == tool and run["status"] in ("done", "optimal")]
        seconds = [run["seconds"]["total"] if "seconds" in run else run["wall"] for run in runs]
        axes.loglog(
            [run["stages"] for run in runs], seconds, marker="o", label=tool + " (process)" * (tool == "export")
        )
    axes.set(xlabel="stages", ylabel="seconds", title="The inventory problem, reduced form")


def _draw_proof(figure: Any, records: list[Record]) -> None:
    axes = figure.subplots()
    records = [record for record in records if "seconds" in record]
    cases, tools = (list(dict.fromkeys(record[key] for record in records)) for key in ("case", "tool"))
    for place, tool in enumerate(tools):
        runs = [run for run in records if run["tool"] == tool]
        rows = [cases.index(run["case"]) + 0.2 * place - 0.3 for run in runs]
        bars = axes.barh(rows, [run["seconds"]["total"] for run in runs], 0.19, label=tool, log=True)
        axes.bar_label(bars, ["" if run["status"] in PROVED else " no proof" for run in runs], fontsize=7)
    axes.set_yticks(range(len(cases)), cases, parse_math=False)
    axes.invert_yaxis()
    axes.margins(x=0.1)
    axes.set(xlabel="seconds, without start-up", title="Time to a proved plan")
