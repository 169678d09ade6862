"""Print results, and show progress. Users' text is never read as markup or control codes."""

import json
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import click

from momentsdp.reports import tables
from momentsdp.textio.text import printable

EXIT_STATUS = {"infeasible": 3, "unbounded": 3, "unknown": 4, "failed": 4, "error": 4}
PROGRESS_INTERVAL = 0.1


def print_json(content: Any) -> None:
    sys.set_int_max_str_digits(0)  # a count of ties can have thousands of digits
    click.echo(json.dumps(content, allow_nan=False))


def print_rows(rows: Sequence[Sequence[str]], numeric: bool = False) -> None:
    """In columns that are never cut or wrapped, whatever the terminal's width."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        click.echo(
            "  ".join(
                (cell.rjust if numeric else cell.ljust)(width) for cell, width in zip(row, widths, strict=True)
            ).rstrip()
        )


def print_series(title: str, series: tables.Series, digits: int = 6) -> None:
    click.echo(f"\n{title}")
    print_rows(tables.stage_rows(series, digits), numeric=True)


def print_solved(result: Mapping[str, Any]) -> None:
    print_rows(tables.solve_summary(result))
    plans = result.get("plans") or [result["plan"]] * bool(result["plan"])
    for position, plan in enumerate(plans, start=1):
        print_series(f"Plan {position}" if len(plans) > 1 else "Plan", plan)


def print_bound(result: Mapping[str, Any]) -> None:
    print_rows(tables.bound_summary(result))
    if result["means"]:
        rounded = {}
        for name, means in result["means"].items():
            noise = 1e-7 * max(map(abs, means))
            rounded[name] = [mean if abs(mean) > noise else 0 for mean in means]
        print_series("Means", rounded, digits=5)


@contextmanager
def progress_line() -> Iterator[Callable[[Any], None] | None]:
    """A callback that keeps one line up to date on a terminal; None elsewhere."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    columns = SpinnerColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
    with Progress(*columns, console=Console(stderr=True), transient=True) as display:
        task, shown = display.add_task("compiling"), 0.0

        def show(progress: Any) -> None:
            nonlocal shown
            if time.monotonic() - shown > PROGRESS_INTERVAL or not progress.activity.startswith("searching"):
                shown = time.monotonic()
                figures = f"plan {tables.number(progress.objective, 7)}, bound {tables.number(progress.bound, 7)}"
                display.update(task, description=f"{figures}: {progress.activity}")

        yield show
