"""Print results, and show progress. Users' text is never read as markup or control codes."""

import logging
import os
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import click

from momentsdp.errors import FormatError, MomentSDPError
from momentsdp.reports import tables
from momentsdp.textio import long_json
from momentsdp.textio.text import printable

BAD_INPUT, NO_ANSWER = 2, 4
EXIT_STATUS = {"infeasible": 3, "unbounded": 3, "unknown": 4, "failed": 4, "error": 4}
PROGRESS_INTERVAL = 0.1
SHOWN_VIOLATIONS = 50


class OutputClosed(Exception):
    """The reader of standard output has left, as `head` does."""


def echo(text: str, end: str = "\n") -> None:
    if sys.stdout is None:
        return
    try:
        sys.stdout.write(text + end)
        sys.stdout.flush()
    except OSError as error:
        with suppress(OSError, ValueError), open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())  # or Python's last flush fails on the same text
        if isinstance(error, BrokenPipeError):
            raise OutputClosed from None
        raise FormatError(f"cannot write standard output: {error.strerror}") from None


def remark(line: str) -> None:
    """To standard error, whose loss must not end a run."""
    with suppress(OSError):
        click.echo(printable(line), err=True)


def complain(kind: str, message: object) -> None:
    remark(f"{kind}: {message}")


def reporting_errors(command: Callable[..., int]) -> Callable[..., int]:
    """The one place where errors become messages and exit statuses."""

    def reporting(*arguments: Any) -> int:
        try:
            return command(*arguments)
        except OutputClosed:
            return 0
        except click.ClickException as error:
            error.show()
            return BAD_INPUT
        except MomentSDPError as error:
            complain("Error", error)
            return BAD_INPUT
        except (click.Abort, KeyboardInterrupt, MemoryError) as error:
            complain("Error", "out of memory" if isinstance(error, MemoryError) else "interrupted")
            return NO_ANSWER

    return reporting


def print_json(content: Any) -> None:
    echo(long_json.dumps(content))


def print_rows(rows: Sequence[Sequence[str]], numeric: bool = False, write: Callable[[str], None] = echo) -> None:
    """In columns that are never cut or wrapped, whatever the terminal's width."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        padded = ((cell.rjust if numeric else cell.ljust)(width) for cell, width in zip(row, widths, strict=True))
        write("  ".join(padded).rstrip())


def remark_methods(methods: Sequence[Mapping[str, Any]]) -> None:
    rows = [(one["name"], f"{one['seconds']:.2f}", str(one["plans"]), str(one["bounds"])) for one in methods]
    print_rows([("method", "seconds", "plans", "bounds"), *rows], write=remark)


def print_series(title: str, series: tables.Series, digits: int = 6, index: Sequence[str] | None = None) -> None:
    echo(f"\n{title}")
    print_rows(tables.stage_rows(series, digits, index), numeric=True)


def print_solved(result: Mapping[str, Any]) -> None:
    print_rows(tables.solve_summary(result))
    if result.get("variables"):
        print_rows([(name, tables.number(one)) for name, one in result["variables"].items()])
    plans = result.get("plans") or [result["plan"]] * bool(result["plan"])
    for position, plan in enumerate(plans, start=1):
        print_series(f"Plan {position}" if len(plans) > 1 else "Plan", plan, index=result.get("index"))


def print_bound(result: Mapping[str, Any]) -> None:
    print_rows(tables.bound_summary(result))
    if result["means"]:
        rounded = {}
        for name, means in result["means"].items():
            noise = 1e-7 * max(map(abs, means))
            rounded[name] = [mean if abs(mean) > noise else 0 for mean in means]
        print_series("Means", rounded, digits=5)


def print_checked(result: Mapping[str, Any]) -> None:
    violations = result["violations"]
    substeps = [("substeps", str(result["substeps"]))] if result["substeps"] else []
    print_rows([("status", result["status"]), ("objective", tables.number(result["objective"])), *substeps])
    if violations:
        rows = [
            (f"{one['stage']} {one.get('label', '')}".strip(), tables.number(one["amount"], 6), one["what"])
            for one in violations[:SHOWN_VIOLATIONS]
        ]
        echo("\nViolations")
        print_rows([("t", "amount", "what"), *rows])
    if len(violations) > SHOWN_VIOLATIONS:
        echo(f"and {len(violations) - SHOWN_VIOLATIONS:,} more, which --json lists")


def places(doing: str) -> Callable[[str], None]:
    """A callback that says every few seconds where a long piece of work has got to."""
    began = told = time.monotonic()

    def tell(place: str) -> None:
        nonlocal told
        if time.monotonic() > told + 5:
            told = time.monotonic()
            remark(f"{told - began:.0f} s: {doing} {place}")

    return tell


class _LogLines(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        remark(record.getMessage())


@contextmanager
def log_lines() -> Iterator[Callable[[Any], None]]:
    """In place of `progress_line`: the library's line for each turn."""
    logger, handler = logging.getLogger("momentsdp"), _LogLines()
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield lambda _: None
    finally:
        logger.setLevel(level)
        logger.removeHandler(handler)


@contextmanager
def progress_line() -> Iterator[Callable[[Any], None]]:
    """A callback that keeps one line up to date on a terminal, and does nothing elsewhere."""
    if sys.stderr is None or not sys.stderr.isatty():
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    columns = SpinnerColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as display:
        task, shown = display.add_task("compiling"), 0.0

        def show(progress: Any) -> None:
            nonlocal shown
            if time.monotonic() - shown > PROGRESS_INTERVAL or not progress.activity.startswith("searching"):
                shown = time.monotonic()
                figures = f"plan {tables.number(progress.objective, 7)}, bound {tables.number(progress.bound, 7)}"
                figures += "" if progress.gap is None else f", gap {tables.number(progress.gap, 2)}"
                display.update(task, description=f"{figures}: {progress.activity}")

        yield show
