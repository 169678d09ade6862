"""Solve many models, or one model over rows of values, in parallel and restartably."""

import hashlib
import json
import os
from collections.abc import Callable, Collection, Generator, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Executor, Future, wait
from contextlib import ExitStack, closing, suppress
from dataclasses import asdict, dataclass
from decimal import Decimal
from itertools import islice
from pathlib import Path
from typing import Any

from momentsdp.api.scenarios import is_label, job_columns, read_scenarios
from momentsdp.api.solve import solve
from momentsdp.backends.native import POLL_SECONDS, ignored_warnings
from momentsdp.backends.registry import find_solver
from momentsdp.backends.workers import core_count, worker_pool
from momentsdp.errors import InputWarning, ModelError, MomentSDPError, OptionError, quote, suggestion
from momentsdp.frontend.inputs import files_read
from momentsdp.frontend.loading import from_document, load
from momentsdp.frontend.model.document import to_document
from momentsdp.frontend.passes.pipeline import means_the_equation
from momentsdp.frontend.python_model import Model, source_of
from momentsdp.options import Options, require_number
from momentsdp.textio.atomic import PathLike
from momentsdp.textio.journal import Journal
from momentsdp.textio.outputs import require_apart
from momentsdp.textio.table_file import require_table_name, write_table

Record = dict[str, Any]
Rows = Iterable[Mapping[str, Any]] | PathLike
ERROR = "error"
CANCELLED = "the executor dropped the job: it was shut down, or its scheduler was lost"
UNANSWERED = (ERROR, "unknown")
# These are in every job's key. Any other option enters it only when it is set, so that stored keys stay valid.
ALWAYS_IN_KEY = ("relaxation", "order", "form", "solver", "gap", "time_limit", "all_plans", "max_plans")


@dataclass(frozen=True)
class Job:
    """Plain data, so that a worker on another machine needs no files. `fault` is why it cannot run."""

    heading: Record
    document: dict[str, Any] | None
    fault: str = ""


def batch(
    models: Model | PathLike | Iterable[Model | PathLike],
    rows: Rows | None = None,
    *,
    values: Mapping[str, Any] | None = None,
    horizon: int | None = None,
    output: PathLike | None = None,
    table: PathLike | None = None,
    executor: Executor | None = None,
    workers: int | None = None,
    on_result: Callable[[Record], Any] | None = None,
    **options: Any,
) -> list[Record]:
    """Solve each model with each row of values, and return one record per job.

    A record is `Result.to_dict()` with `job`, `model`, `row`, `values` and `options`; a failed job has the status
    "error".

    Args:
        models: One or more models, files or names of examples.
        rows: A sheet, or dictionaries, from parameters and states to their values. Other text goes to `labels`.
        values: New values for every job, as for `Model.with_values`. A row's own come after them.
        horizon: Cut every job to this many stages, as `Model.with_horizon` does.
        table: A .csv or .xlsx file that gets a row for each job.
        output: A JSON Lines file that records are appended to as they finish. Jobs that it answers are skipped.
        executor: Any `concurrent.futures.Executor`, in place of local processes.
        workers: The number of local processes; by default one per core.
        on_result: Called with each new record.
        options: For `solve`, apart from `start` and `progress`.

    Example:
        >>> import momentsdp as ms
        >>> [record["objective"] for record in ms.batch("inventory-12", [{"d": 1}, {"d": 2}], time_limit=60)]
        [24.0, 72.0]
    """
    for name in options.keys() - Options.__dataclass_fields__.keys():
        raise OptionError(f"unknown option {quote(name)}.{suggestion(name, Options.__dataclass_fields__)}")
    checked, defaults = Options(**options), asdict(Options())
    find_solver(checked.solver, checked.solver_options)
    settings = {
        name: value for name, value in asdict(checked).items() if name in ALWAYS_IN_KEY or value != defaults[name]
    }
    if workers is not None:
        require_number("workers", workers, 1, 4096, whole=True)
    models = [models] if isinstance(models, Model | str | os.PathLike) else models
    rows = rows if rows is None or isinstance(rows, str | os.PathLike) else list(rows)
    if not isinstance(values, Mapping | None):
        raise OptionError(f"values: expected a dictionary from names to values, not {quote(values)}")
    if table is not None:
        require_table_name(table)
    require_apart([output, table], [] if isinstance(rows, list) else [rows])
    jobs = [
        job
        for model in models
        for job in _jobs(model, rows, values or {}, horizon, _deciding(settings), [output, table])
    ]
    with ExitStack() as stack:
        journal = None if output is None else stack.enter_context(Journal(Path(output), key="job"))
        stored = journal.records if journal else {}
        records = {key: record for key, record in stored.items() if record.get("status", ERROR) not in UNANSWERED}
        waiting = {job.heading["job"]: job for job in jobs if job.heading["job"] not in records}
        finished = (
            _on_executor(executor, waiting.values(), settings)
            if executor
            else _locally(list(waiting.values()), settings, workers)
        )
        for record in stack.enter_context(closing(finished)):  # an error here must end the workers
            records[record["job"]] = record
            if journal:
                journal.append(record)
            if on_result:
                on_result(record)
    results = [records[job.heading["job"]] for job in jobs]
    if table is not None:
        write_table(table, job_columns(results))
    return results


def _deciding(settings: dict[str, Any]) -> dict[str, Any]:
    """The settings that an answer depends on."""
    return {
        name: dict(sorted(value.items())) if name == "solver_options" else value
        for name, value in settings.items()
        if name != "threads"
    }


def _jobs(
    given: Model | PathLike,
    rows: Any,
    common: Mapping[str, Any],
    horizon: int | None,
    settings: dict[str, Any],
    outputs: list[Any],
) -> Iterator[Job]:
    label, defaults = given.name if isinstance(given, Model) else str(given), asdict(Options())
    options = _as_json({name: value for name, value in settings.items() if value != defaults[name]})
    shared = {name: _with_numbers(value) for name, value in _as_json(common).items()}

    def job(
        row: int | None, values: Mapping[str, Any], model: Model | None, fault: str = "", labels: Any = None
    ) -> Job:
        heading: Record = {"model": label, "row": row, "values": _as_json(values)} | (
            {"labels": labels} if labels else {}
        )
        model = model.with_horizon(horizon) if model and horizon is not None else model
        hashed = None if model is None else to_document(source_of(model))
        if hashed and model and means_the_equation(source_of(model)):
            hashed["substeps"] = "chosen"  # a journal's record without this was for one substep
        key = hashlib.sha256(json.dumps([heading, hashed, settings], default=_plain).encode()).hexdigest()[:16]
        document = None if model is None else to_document(source_of(model), as_written=True)
        return Job({"job": key, **heading, "values": shared | heading["values"], "options": options}, document, fault)

    try:
        model = given if isinstance(given, Model) else load(given)
    except MomentSDPError as error:
        require_apart(outputs, [label])
        yield job(None, {}, None, str(error))
        return
    require_apart(outputs, files_read(source_of(model)))
    try:
        model = model.with_values(common) if common else model
    except ModelError as error:
        raise OptionError(f"{label}: {error}") from None
    if rows is None:
        yield job(None, {}, model)
        return
    for number, row in enumerate(
        rows if isinstance(rows, list) else read_scenarios(Path(rows), source_of(model)), start=1
    ):
        if not isinstance(row, Mapping):
            raise OptionError(f"rows: expected dictionaries from names to values, not {quote(row)}")
        labels = {str(name): str(value) for name, value in row.items() if is_label(source_of(model), str(name), value)}
        values = {str(name): value for name, value in row.items() if str(name) not in labels}
        try:
            yield job(number, values, model.with_values(values), labels=labels)
        except MomentSDPError as error:
            yield job(number, values, None, str(error), labels)


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _as_json(values: Mapping[str, Any]) -> Record:
    return json.loads(json.dumps({str(name): one for name, one in values.items()}, default=_plain), parse_constant=str)


def _with_numbers(value: Any) -> Any:
    """The command line gives texts. One that is a plain number is recorded as that number, unless it would round."""
    if isinstance(value, list):
        return list(map(_with_numbers, value))
    for kind in (int, float) if isinstance(value, str) else ():
        with suppress(ValueError, ArithmeticError):
            if Decimal(value) - Decimal(repr(kind(value))) == 0:
                return kind(value)
    return value


def _failure(job: Job, message: str) -> Record:
    return {**job.heading, "status": ERROR, "message": message}


def _run(job: Job, settings: dict[str, Any]) -> Record:
    if job.document is None:
        return _failure(job, job.fault)
    try:
        with ignored_warnings(InputWarning):  # the submitter has seen them
            result = solve(from_document(job.document, Path()), **settings)
    except MomentSDPError as error:
        return _failure(job, str(error))
    # An interrupted solve is no answer to keep: a rerun must try it again.
    return _failure(job, result.message) if "Interrupted" in result.message else {**job.heading, **result.to_dict()}


def _on_executor(
    executor: Executor,
    jobs: Iterable[Job],
    settings: dict[str, Any],
    at_once: int = 1000,
    lost: list[Job] | None = None,
) -> Generator[Record, None, None]:
    """With `lost`, stop when the executor breaks, and leave there the jobs that it was running."""
    queue = iter(jobs)
    running: dict[Future[Record], Job] = {}
    try:
        while True:
            for job in islice(queue, 0 if lost else at_once - len(running)):
                running[_submitted(executor, job, settings)] = job
            if not running:
                return
            for future in _ended(running):
                job = running.pop(future)
                error = CancelledError(CANCELLED) if future.cancelled() else future.exception()
                if isinstance(error, BrokenExecutor) and lost is not None:
                    lost.append(job)
                else:
                    yield (future.result() if error is None else _failure(job, f"{type(error).__name__}: {error}"))
    finally:
        for future in running:
            future.cancel()


def _ended(futures: Collection[Future[Record]]) -> list[Future[Record]]:
    """`wait` alone sleeps through a cancellation that the executor never reports."""
    wait(futures, POLL_SECONDS, FIRST_COMPLETED)
    return [future for future in futures if future.done()]


def _submitted(executor: Executor, job: Job, settings: dict[str, Any]) -> Future[Record]:
    try:
        return executor.submit(_run, job, settings)
    except Exception as error:  # each executor has its own kinds for being broken or closed
        failed: Future[Record] = Future()
        failed.set_exception(error)
        return failed


def _locally(jobs: Sequence[Job], settings: dict[str, Any], workers: int | None) -> Generator[Record, None, None]:
    """A worker that dies breaks its whole pool, so the jobs that were running are each tried alone."""

    def pooled(queue: Iterable[Job], size: int, lost: list[Job] | None) -> Iterator[Record]:
        share = {"threads": max(core_count() // size, 1)}
        with worker_pool(size) as pool:
            yield from _on_executor(pool, queue, share | settings, size, lost)

    queue = iter(jobs)
    while jobs:
        lost: list[Job] = []
        yield from pooled(queue, min(workers or core_count(), len(jobs)), lost)
        for job in lost:
            yield from pooled([job], 1, None)
        if not lost:
            return
