"""The commands."""

import gc
import io
import sys
import threading
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import click

import momentsdp as ms
from momentsdp.backends.native import CALLING_THREAD
from momentsdp.cli import options as shared
from momentsdp.cli import terminal
from momentsdp.cli.ampl import serve_ampl
from momentsdp.cli.answers import Destination, answer_solve
from momentsdp.cli.batch import batch
from momentsdp.cli.relaxations import bound, explain, export
from momentsdp.cli.watchdog import Watchdog
from momentsdp.examples import example_names, example_path
from momentsdp.options import Options
from momentsdp.textio.scratch import remove_all_scratch

FULL_COLLECTION_EVERY = 50


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(ms.__version__, "-v", "--version", prog_name="momentsdp")
def commands() -> None:
    """Dynamic programs with discrete decisions: a plan, and a bound that can be trusted.

    MODEL is a TOML or AMPL .nl file, or the name of a bundled example. Try: momentsdp solve inventory-12

    As a solver for AMPL, Pyomo or JuMP: momentsdp STUB -AMPL [time_limit=20]

    Exit status: 0 an answer, 2 bad input, 3 infeasible or unbounded, 4 no answer.
    """


@commands.command()
@shared.search_options
@shared.plan_options
@click.option("--start", metavar="PLAN.csv", help="Begin from this plan; an infeasible one is a hint.")
@click.option("--fix", metavar="PLAN.csv", help="The filled cells of this plan are already decided.")
@click.option("--report", metavar="FILE", help="Write the plan with its data and costs, as .csv or .xlsx.")
@click.option("--policy", metavar="FILE", help="With noises or no end: write the policy, as .json.")
@click.option("--certificate", metavar="FILE", help="Then write a proof for `verify`, as .json or .json.gz.")
@click.option("-v", "--verbose", is_flag=True, help="Report each turn, and what each method did, on standard error.")
@click.option("--methods", metavar="A,B", help="Run only these; `momentsdp methods` lists them.")
@click.option("--without", metavar="A,B", help="Run all but these.")
@click.option("--debug-solution", metavar="PLAN.csv", help="Test every claim on this plan, which no method sees.")
@shared.threads_option
@shared.solver_option
@shared.model_options
@click.pass_obj
def solve(
    watchdog: Watchdog,
    model: str,
    settings: shared.Changes,
    as_json: bool,
    output: str | None,
    plot: str | None,
    start: str | None,
    debug_solution: str | None,
    verbose: bool,
    certificate: str | None,
    fix: str | None,
    report: str | None,
    policy: str | None,
    **options: Any,
) -> int:
    """Find the best plan, its cost and a bound."""
    destination = Destination(as_json, output, plot, verbose, certificate, report, policy)

    def prepare() -> Callable[..., "ms.Result"]:
        loaded = shared.load_model(model, settings)
        if policy is not None and not loaded.needs_policy:
            raise ms.OptionError("--policy: this model has no noise and has an end, so it gets a plan; use --output")
        if report is not None and loaded.needs_policy:
            raise ms.OptionError("--report: that is for plans, and this model needs a policy; use --policy")
        destination.check([*shared.files_of(loaded), *filter(None, [debug_solution, fix])], start)
        return partial(
            ms.solve, loaded, **shared.given(options | {"start": start, "debug_solution": debug_solution, "fix": fix})
        )

    return answer_solve(prepare, Options(**shared.given(options)), destination, watchdog)


@commands.command()
@click.argument("file")
@click.argument("solution")
@shared.search_options
@shared.plan_options
@shared.threads_option
@shared.json_option
@click.pass_obj
def recover(
    watchdog: Watchdog, file: str, solution: str, as_json: bool, output: str | None, plot: str | None, **options: Any
) -> int:
    """Get a plan from an outside solver's SOLUTION of an exported FILE."""
    destination = Destination(as_json, output, plot)

    def prepare() -> Callable[..., "ms.Result"]:
        from momentsdp.api.export_map import map_path

        destination.check([file, map_path(file), solution])
        return partial(ms.recover, file, solution, **options)

    return answer_solve(prepare, Options(**options), destination, watchdog)


@commands.command()
@click.argument("model")
@click.argument("plan", metavar="PLAN.csv")
@click.option(
    "--tolerance",
    type=float,
    default=1e-6,
    show_default=True,
    help="Relative violation that continuous decisions may have.",
)
@shared.set_option
@shared.json_option
def check(model: str, plan: str, tolerance: float, settings: shared.Changes, as_json: bool) -> int:
    """Replay any plan: its cost, or each thing that it breaks."""
    record = ms.check(shared.load_model(model, settings), plan, tolerance=tolerance).to_dict()
    with suppress(terminal.OutputClosed):
        (terminal.print_json if as_json else terminal.print_checked)(record)
    return terminal.EXIT_STATUS.get(record["status"], 0)


@commands.command()
@click.argument("model")
@click.argument("certificate", metavar="FILE")
@click.option("--gap", type=float, default=1e-4, show_default=True, help="Relative gap that counts as optimal.")
@shared.set_option
@shared.json_option
def verify(model: str, certificate: str, gap: float, settings: shared.Changes, as_json: bool) -> int:
    """Check a certificate, with a program that shares no code with the solver."""
    from momentsdp.checker.verdict import EXIT_STATUS

    given = shared.load_model(model, settings) if settings else model
    verdict = ms.verify(given, certificate, gap, terminal.places("checking"))
    with suppress(terminal.OutputClosed):
        terminal.print_json(verdict._asdict()) if as_json else terminal.print_rows(verdict.rows())
    return EXIT_STATUS.get(verdict.status, 0)


@commands.command()
@click.argument("source", metavar="IN")
@click.argument("target", metavar="OUT")
@shared.json_option
def convert(source: str, target: str, as_json: bool) -> None:
    """Convert between SDPA (.dat-s), CBF (.cbf) and SeDuMi (.mat)."""
    ms.convert(source, target)
    if as_json:
        terminal.print_json({"file": target})


@commands.command()
@shared.json_option
def solvers(as_json: bool) -> None:
    """List the solvers, and how to get those that are missing."""
    from momentsdp.backends.registry import SOLVERS

    found = [
        {"name": name, "installed": solver.installed(), "accepts": solver.accepts, "install": solver.how_to_install}
        for name, solver in SOLVERS.items()
    ]
    if as_json:
        terminal.print_json({"solvers": found})
    else:
        rows = [
            (one["name"], one["accepts"], "installed" if one["installed"] else f"missing: {one['install']}")
            for one in found
        ]
        terminal.print_rows([("solver", "accepts", "state"), *rows])  # type: ignore[list-item]


@commands.command()
@shared.json_option
def methods(as_json: bool) -> None:
    """List the methods of a solve."""
    from momentsdp.portfolio.methods import all_methods

    found = [{"name": one.name, "summary": one.summary, "parts": list(one.parts)} for one in all_methods()]
    if as_json:
        terminal.print_json({"methods": found})
    else:
        terminal.print_rows([(one.name, one.summary) for one in all_methods()])


@commands.command()
@click.argument("name", required=False)
@shared.json_option
def example(name: str | None, as_json: bool) -> None:
    """List the bundled models, or print one."""
    if name is not None:
        text = example_path(name).read_text("utf-8")
        terminal.print_json({"name": name, "text": text}) if as_json else terminal.echo(text, end="")
        return
    headlines = {one: example_path(one).read_text("utf-8").partition("\n")[0].lstrip("# ") for one in example_names()}
    terminal.print_json({"examples": headlines}) if as_json else terminal.print_rows(list(headlines.items()))


for command in (batch, bound, export, explain):
    commands.add_command(command)


@terminal.reporting_errors
def _run(arguments: Sequence[str] | None, watchdog: Watchdog) -> int:
    with warnings.catch_warnings(action="default", category=ms.InputWarning), watchdog.errors_after_a_signal():
        warnings.showwarning = lambda message, *_, **__: terminal.complain("Warning", message)
        given = list(sys.argv[1:] if arguments is None else arguments)
        if "-AMPL" in given:
            return serve_ampl(given, watchdog)
        return commands.main(given, "momentsdp", standalone_mode=False, obj=watchdog) or 0


def run(arguments: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status. Signals are left to the caller."""
    return _run(arguments, Watchdog())


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a Greek name must not crash an ASCII console
            stream.reconfigure(errors="backslashreplace")
    # Imports make a hundred thousand lasting objects, which each full collection would walk again.
    gc.set_threshold(*gc.get_threshold()[:2], FULL_COLLECTION_EVERY)
    watchdog = Watchdog()
    watchdog.start()
    status = _run(None, watchdog)
    watchdog.claim_output()
    remove_all_scratch()
    # Python cannot shut down cleanly under a native call that has not heeded the interrupt.
    if any(thread.name == CALLING_THREAD and thread.is_alive() for thread in threading.enumerate()):
        watchdog.end_now(status)
    gc.freeze()  # spares the collections at shutdown
    sys.exit(watchdog.exit_status(status))
