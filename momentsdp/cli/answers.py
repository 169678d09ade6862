"""Run a solve under the watchdog, and hand over its answer, or the best one so far: to files first, then printed."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from typing import Any

import momentsdp as ms
from momentsdp.backends.native import prints_to_stderr
from momentsdp.cli import terminal
from momentsdp.cli.watchdog import INTERRUPTED, Watchdog
from momentsdp.options import Options
from momentsdp.textio.atomic import PathLike, has_content, require_writable
from momentsdp.textio.outputs import require_apart, require_named_as

# The search for a proof gets this long; or under a time limit, this many times that.
CERTIFYING_SECONDS, CERTIFYING_SHARE = 200, 3.5


@dataclass(frozen=True)
class Destination:
    as_json: bool
    output: str | None = None
    plot: str | None = None
    verbose: bool = False
    certificate: str | None = None
    report: str | None = None
    policy: str | None = None
    receiver: Callable[[dict[str, Any]], int] | None = None
    """It takes the answer in place of the terminal, and gives the exit status."""

    def check(self, inputs: Sequence[PathLike], start: str | None = None) -> None:
        """Call it before the work starts. A better plan may replace the `start`."""
        require_apart([self.output, self.plot, self.certificate, self.report, self.policy], inputs)
        require_apart([self.plot, self.certificate, self.report], [start])
        if self.certificate is not None:
            from momentsdp.api.certificates import require_certificate_name

            require_certificate_name(self.certificate)
        if self.policy is not None:
            require_writable(self.policy)
            require_named_as(self.policy, "JSON")
        if self.report is not None:
            from momentsdp.textio.table_file import require_table_name

            require_table_name(self.report)
        if self.output is not None:
            require_writable(self.output)
            require_named_as(self.output, "CSV")
        if self.plot is not None:
            from momentsdp.reports.figures import picture_format

            picture_format(self.plot)


def answer_solve(
    prepare: Callable[[], Callable[..., "ms.Result"]], options: Options, destination: Destination, watchdog: Watchdog
) -> int:
    """`prepare` loads what is needed, checks the destination, and returns a function of `time_limit` and `progress`."""
    latest: Any = None
    display = ExitStack()

    def last_answer(cause: str) -> int:
        display.close()
        if destination.certificate is not None:
            terminal.complain("Warning", f"the run was cut short, so {destination.certificate} is not written")
        if latest is None:
            return _deliver(_no_plan(options, cause, watchdog.elapsed), None, destination)
        result = latest.result()
        if cause not in result.message:
            result = replace(result, message=f"{result.message} {cause}".strip())
        return _deliver(result.to_dict(), result, destination)

    def follow(progress: Any) -> None:
        nonlocal latest
        latest = progress
        show(progress)

    watchdog.expect(options.time_limit, terminal.reporting_errors(last_answer))
    try:
        display.enter_context(prints_to_stderr())
        show = display.enter_context(terminal.log_lines() if destination.verbose else terminal.progress_line())
        with watchdog.errors_after_a_signal():
            solve = prepare()
            result = solve(time_limit=watchdog.time_left(options.time_limit), progress=follow)
        watchdog.claim_output()
    except KeyboardInterrupt:
        watchdog.claim_output()
        return last_answer(INTERRUPTED)
    finally:
        display.close()
    status = _deliver(result.to_dict(), result, destination)
    if destination.certificate is not None:
        _certify(result, destination.certificate, options)
    return status


def _certify(result: "ms.Result", path: str, options: Options) -> None:
    """After the answer is out, since it may take longer than the solve. An interrupted run gets only its plan."""
    limit = CERTIFYING_SECONDS if options.time_limit is None else max(CERTIFYING_SHARE * options.time_limit, 1)
    with prints_to_stderr():
        verdict = result.save_certificate(
            path, max(options.gap, 1e-4), limit * (INTERRUPTED not in result.message), terminal.places("proving")
        )
    if verdict.message:
        terminal.complain("Warning", verdict.message)


def _deliver(record: dict[str, Any], result: "ms.Result | None", destination: Destination) -> int:
    """Each output is tried whatever became of the others. The slow plot comes last."""
    if destination.receiver:
        return destination.receiver(record)
    with ExitStack() as later:
        if result is None:
            later.callback(_say_if_old, destination.plot)
        if result is None or not result.has_answer:
            for path in (destination.output, destination.report, destination.policy):
                later.callback(_say_if_old, path)
        elif destination.report is not None:
            later.callback(result.save_report, destination.report)
        elif destination.policy is not None:
            later.callback(result.save_policy, destination.policy)  # type: ignore[attr-defined]
        if destination.verbose:
            later.callback(terminal.remark_methods, record["methods"])
        if result is not None and destination.plot is not None:
            later.callback(result.plot, destination.plot)
        later.enter_context(suppress(terminal.OutputClosed))
        later.callback(terminal.print_json if destination.as_json else terminal.print_solved, record)
        if result is not None and result.has_answer and destination.output is not None:
            try:
                result.to_csv(destination.output)
            except ms.FormatError:
                later.close()  # so that a closed pipe does not hide this error
                raise
    return terminal.EXIT_STATUS.get(record["status"], 0)


def _say_if_old(path: str | None) -> None:
    if path is not None and has_content(path):
        terminal.complain("Warning", f"this run has no plan, so {path} is old and unchanged")


def _no_plan(options: Options, cause: str, seconds: float) -> dict[str, Any]:
    """The answer when the run ended before the model was compiled."""
    ties = {"plans": [], "plan_count": 0, "plan_count_exact": False} if options.all_plans else {}
    return {
        "status": "unknown",
        **dict.fromkeys(["objective", "bound", "gap", "plan", "violation", "substeps", "integration_error"]),
        **dict.fromkeys(["integrator", "conflict"]),
        "relaxation": dict.fromkeys(["kind", "order", "solver", "value"]),
        "proof": "none",
        "methods": [],
        "seconds": {"total": seconds},
        "message": cause,
        **ties,
    }
