"""The `batch` command."""

import logging
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager, suppress
from typing import Any

import click

import momentsdp as ms
from momentsdp.cli import options as shared
from momentsdp.cli import terminal
from momentsdp.errors import OptionError, quote
from momentsdp.reports.tables import number

CONNECT_SECONDS = 10


@contextmanager
def _executor(scheduler: str | None) -> Iterator[Executor | None]:
    if scheduler is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise OptionError('--scheduler needs Dask: pip install "dask[distributed]"') from None
    # Dask would log a traceback for a lost scheduler, which the records report.
    for name in ("distributed", "distributed.client"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        client = Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise OptionError(f"--scheduler: cannot reach {quote(scheduler)}: {error}") from None
    with client:
        yield client.get_executor(pure=False)


def _loaded(path: str) -> Any:
    """A file that does not load stays a path, so that it fails as a job and the others still run."""
    with suppress(ms.ModelError):
        return ms.load(path)
    return path


def _row(record: dict[str, Any]) -> str:
    return " ".join([str(record["row"] or ""), *record.get("labels", {}).values()])


@click.command()
@click.argument("models", metavar="MODEL...", nargs=-1, required=True)
@click.option(
    "--rows", metavar="VALUES.csv", help="One job per row; each column names a parameter or a state, or holds labels."
)
@click.option("--table", metavar="FILE", help="Write a row for each job, as .csv or .xlsx.")
@click.option("-o", "--output", metavar="RESULTS.jsonl", help="Append results here, and skip the jobs that it has.")
@click.option("--workers", type=int, help="Local processes; by default one per core.")
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler.")
@shared.search_options
@shared.relaxation_options
@shared.threads_option
@shared.solver_option
@shared.set_option
@shared.json_option
def batch(
    models: tuple[str, ...], scheduler: str | None, settings: shared.Changes, as_json: bool, **options: Any
) -> int:
    """Solve many models, or one model over rows of values.

    Results stream as JSON Lines to --output, or else to standard output.
    """
    streaming = options["output"] is None and not as_json

    def report(record: dict[str, Any]) -> None:
        if streaming:
            terminal.print_json(record)
        detail = record["message"] if record["status"] == "error" else number(record["objective"])
        row = f", row {_row(record)}" if record["row"] else ""
        terminal.remark(f"{record['model']}{row}: {record['status']}: {detail}")

    with _executor(scheduler) as executor:
        jobs, changes = (
            map(_loaded, models) if settings else models,
            {"values": settings.values, "horizon": settings.horizon},
        )
        try:
            records = ms.batch(jobs, executor=executor, on_result=report, **shared.given(options | changes))
        except terminal.OutputClosed:  # nobody would get the remaining results
            return terminal.NO_ANSWER
    rows = [(one["model"], _row(one), one["status"], number(one.get("objective"))) for one in records]
    with suppress(terminal.OutputClosed):
        if as_json:
            terminal.print_json({"results": records})
        elif not streaming:
            terminal.print_rows([("model", "row", "status", "objective"), *rows])
    return 4 if any(terminal.EXIT_STATUS.get(one["status"]) == 4 for one in records) else 0
