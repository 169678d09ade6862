"""Run each measurement in its own process, under a time limit, and write down what it reports at once."""

import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

Record = dict[str, Any]
ROOT = Path(__file__).parents[1]
WORKER, COMMAND = ["-m", "benchmarks.worker"], ["-m", "momentsdp"]
KEPT_KEYS = (
    *("status", "objective", "bound", "gap", "proof", "seconds", "sizes", "largest_block", "entries", "bytes"),
    *("message", "history", "violations", "formulation", "moves", "cost", "used"),
    *("value", "certified", "dimacs", "iterations", "kind", "order", "tighten", "m", "ratio", "excess"),
    "standard_error",
)


class Target(NamedTuple):
    what: str
    target: str
    measured: str
    met: bool


class Harness:
    """`limit` ends any process. Only the cases in `only` are measured, if there are any; `jobs` is for `each`."""

    def __init__(self, limit: float, journal: Path, only: Sequence[str] = (), jobs: int = 1) -> None:
        self.limit, self.journal, self.only, self.jobs = limit, journal, only, jobs
        self.new_records: list[Record] = []
        self._latest: dict[tuple[str, str, str], Record] = {}
        self._lock = threading.Lock()

    @property
    def records(self) -> list[Record]:
        return list(self._latest.values())

    def read(self, journal: Path) -> None:
        """Take in the records of an earlier run. Of two for the same measurement, the one read later counts."""
        for line in journal.read_text().splitlines():
            with suppress(json.JSONDecodeError):  # a run that was killed may have left half a line
                self._replace(json.loads(line))

    def find(self, suite: str, case: str, tool: str) -> Record | None:
        return self._latest.get((suite, case, tool))

    def chosen(self, cases: Iterable[str]) -> list[str]:
        return [case for case in cases if not self.only or case in self.only]

    def each(self, tasks: Iterable[Callable[[], Any]]) -> None:
        """For measurements that may share the machine. Ratios of times must not use it."""
        pool = ThreadPoolExecutor(self.jobs)
        try:
            for future in [pool.submit(task) for task in tasks]:
                future.result()
        finally:
            pool.shutdown(cancel_futures=True)

    def measure(
        self,
        suite: str,
        case: str,
        tool: str,
        arguments: list[Any],
        known: float | None = None,
        repeats: int = 1,
        output: Path | None = None,
        **extra: Any,
    ) -> Record:
        """`arguments` follow `python`. Of several repeats, the median counts. None has an old `output` to delete."""
        runs = []
        for _ in range(repeats):
            if output:
                output.unlink(missing_ok=True)
            runs.append(run_python(arguments, extra.get("limit", self.limit))[0])
        return self.keep(suite, case, tool, sorted(runs, key=lambda run: run["wall"])[len(runs) // 2] | extra, known)

    def keep(self, suite: str, case: str, tool: str, found: Record, known: float | None = None) -> Record:
        record = {"suite": suite, "case": case, "tool": tool, "known": known, **found}
        if known is not None and record.get("objective") is not None:
            record["error"] = abs(record["objective"] - known) / (record.get("size") or abs(known) or 1)
        figures = [f"{key} {record[key]:.2g}" for key in ("error", "gap") if record.get(key) is not None]
        figures += [f"{record['wall']:.2f} s", f"{record['peak_mb']:.0f} MB"]
        with self._lock:
            self._replace(record)
            self.new_records.append(record)
            with self.journal.open("a") as stream:
                stream.write("\n" + json.dumps(record))
            print(f"{suite}: {case}: {tool}: {record['status']}, {', '.join(figures)}", file=sys.stderr, flush=True)
        return record

    def _replace(self, record: Record) -> None:
        self._latest[record["suite"], record["case"], record["tool"]] = record


def timed(action: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    return action(), time.perf_counter() - began


def run_python(arguments: list[Any], limit: float, checkout: Path = ROOT) -> tuple[Record, str]:
    """The record of one process that imports momentsdp from `checkout`, and its standard error."""
    command, environment = [sys.executable, *map(str, arguments)], os.environ | {"PYTHONPATH": str(checkout)}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package does not compile itself at each start
    with tempfile.TemporaryFile() as out, tempfile.TemporaryFile() as err:
        began = time.perf_counter()
        process = subprocess.Popen(command, cwd=checkout, env=environment, stdout=out, stderr=err)
        timer = threading.Timer(limit, process.kill)
        timer.start()
        try:
            _, code, usage = os.wait4(process.pid, 0)  # the only way to one child's own peak memory
        finally:
            timer.cancel()
        process.returncode = os.waitstatus_to_exitcode(code)
        wall = time.perf_counter() - began
        out.seek(0)
        err.seek(0)
        lines, log = out.read().splitlines(), err.read().decode(errors="replace").strip()
    record = {
        "wall": wall,
        "cpu": usage.ru_utime + usage.ru_stime,
        "peak_mb": usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10),
        "status": "done",
    }
    if lines and lines[-1].startswith(b"{") and "error" not in (printed := json.loads(lines[-1])):
        return record | {key: value for key, value in printed.items() if key in KEPT_KEYS}, log
    if process.returncode:
        is_refusal = process.returncode == 2 and log.startswith("Error: ")
        status = "timed out" if wall >= limit else "refused" if is_refusal else "crashed"
        return record | {"status": status, "message": log[-300:]}, log
    return record, log
