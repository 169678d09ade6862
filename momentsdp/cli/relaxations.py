"""The commands that stop at the relaxation."""

from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import Any

import click

import momentsdp as ms
from momentsdp.backends.native import prints_to_stderr
from momentsdp.cli import options as shared
from momentsdp.cli import terminal
from momentsdp.cli.answers import Destination
from momentsdp.cli.watchdog import Watchdog
from momentsdp.errors import OptionError
from momentsdp.options import Options
from momentsdp.reports import tables
from momentsdp.textio.atomic import require_writable
from momentsdp.textio.outputs import require_apart


@click.command()
@shared.model_options
@shared.tighten_option
@click.option("--orders", metavar="1,2,3", help="Solve each of these orders, and print a table.")
@shared.solver_option
@shared.time_option
@click.pass_obj
def bound(
    watchdog: Watchdog,
    model: str,
    settings: shared.Changes,
    as_json: bool,
    tighten: str,
    orders: str | None,
    **given: Any,
) -> int:
    """Solve the relaxation alone. MODEL may also be an SDPA, CBF or SeDuMi file, which is solved as it stands."""
    options, listed = Options(**shared.given(given)), shared.parse_orders(orders)
    if listed and (options.order or options.relaxation not in ("auto", "joint")):
        raise OptionError("--orders is for the joint relaxation, and takes the place of --order")
    runs = [replace(options, order=order) for order in listed] if listed else [options]

    def prepare() -> Callable[[Options], "ms.BoundResult"]:
        from momentsdp.formats.files import is_sdp_file

        if not is_sdp_file(model):
            from momentsdp.api.sdp import bound

            loaded = shared.load_model(model, settings)
            return lambda run: bound(loaded, run, tighten)
        for_a_file = Options(
            solver=options.solver, time_limit=options.time_limit, solver_options=options.solver_options
        )
        if settings or listed or tighten != "auto" or options != for_a_file:
            raise OptionError(f"{model} is an SDP already: it takes only --solver, --solver-option and --time-limit")
        return lambda run: ms.solve_file(model, run.solver, run.time_limit, run.solver_options)

    return _answer(prepare, runs, bool(listed), as_json, watchdog)


def _answer(
    prepare: Callable[[], Callable[[Options], "ms.BoundResult"]],
    runs: list[Options],
    is_table: bool,
    as_json: bool,
    watchdog: Watchdog,
) -> int:
    """The runs share one time limit."""
    display, records = ExitStack(), list[dict[str, Any]]()

    def deliver(cause: str = "") -> int:
        display.close()
        found = records + [_no_bound(run, cause, watchdog.elapsed) for run in runs[len(records) :]]
        with suppress(terminal.OutputClosed):
            if as_json:
                terminal.print_json({"results": found} if is_table else found[0])
            else:
                terminal.print_rows(tables.order_rows(found)) if is_table else terminal.print_bound(found[0])
        for record in found if as_json or is_table else ():
            if record["status"] in ("inaccurate", "failed"):
                terminal.complain("Warning", f"order {record['order']}: " * is_table + record["message"])
        statuses = [terminal.EXIT_STATUS.get(record["status"], 0) for record in found]
        return (
            terminal.EXIT_STATUS["infeasible"] if any(one["status"] == "infeasible" for one in found) else min(statuses)
        )

    watchdog.expect(runs[0].time_limit, terminal.reporting_errors(deliver))
    with display:
        display.enter_context(prints_to_stderr())
        display.enter_context(terminal.progress_line())
        solve = prepare()
        for run in runs:
            records.append(solve(replace(run, time_limit=watchdog.time_left(run.time_limit))).to_dict())
        watchdog.claim_output()
    return deliver()


def _no_bound(options: Options, cause: str, seconds: float) -> dict[str, Any]:
    """The answer when the run ended before a solver did. Importing `BoundResult` now could take too long."""
    nothing = "value certified means weights supports largest_block substeps tighten cutoff dimacs iterations"
    return {
        "status": "failed",
        "kind": "joint" if options.relaxation == "auto" else options.relaxation,
        "order": options.order,
        "form": options.form,
        "solver": options.solver,
        "seconds": {"total": seconds},
        "message": cause,
        **dict.fromkeys(nothing.split()),
    }


def _relax(model: "ms.Model", options: dict[str, Any]) -> tuple["ms.SDP", dict[str, Any]]:
    keywords = shared.given({name: options[name] for name in ("form", "order", "sparsity", "tighten", "finite")})
    with prints_to_stderr():
        sdp = ms.relax(model, options["relaxation"], **keywords)
    keys = "kind", "order", "form", "tighten", "cutoff", "sizes", "substeps", "message"
    return sdp, {key: getattr(sdp, key) for key in keys}


@click.command()
@click.option(
    "-o", "--output", required=True, metavar="FILE", help="FILE.dat-s, .cbf or .mat; .gz may follow the first two."
)
@shared.model_options
@shared.tighten_option
def export(model: str, output: str, settings: shared.Changes, as_json: bool, **options: Any) -> None:
    """Write the relaxation for an outside solver, with its map.

    CSDP, SDPA and DSDP read .dat-s. MOSEK does not: give it .cbf. SeDuMi reads .mat.
    """
    from momentsdp.api.export_map import map_path
    from momentsdp.formats.files import format_of

    format_of(output)
    require_writable(output)
    require_writable(map_path(output))
    loaded = shared.load_model(model, settings)
    require_apart([output, map_path(output)], shared.files_of(loaded))
    sdp, description = _relax(loaded, options)
    written = sdp.export(output, options["solver"])
    files = {"file": output, "map": str(map_path(output)), "parameters": written.parameters}
    if as_json:
        message = f"{description['message']} {written.message}".strip()
        terminal.print_json(files | description | {"m": written.m, "message": message})
        return
    rows = [(key, value) for key, value in files.items() if value]
    rows += [
        ("relaxation", tables.relaxation(sdp.kind, sdp.order, sdp.form)),
        ("tighten", tables.tightening(description)),
    ]
    rows += [("m", f"{written.m:,}"), *tables.size_summary(sdp.sizes)]
    terminal.print_rows(
        rows + [(key, str(one)) for key, one in (("substeps", sdp.substeps), ("note", written.message)) if one]
    )


@click.command()
@click.option("--latex", is_flag=True, help="Print a LaTeX document.")
@click.option("--plot", metavar="FILE", help="Draw the SDP's block structure.")
@shared.model_options
@shared.tighten_option
def explain(model: str, latex: bool, plot: str | None, settings: shared.Changes, as_json: bool, **options: Any) -> None:
    """Show the three steps for this model, and the sizes of the SDP."""
    loaded = shared.load_model(model, settings)
    Destination(as_json, plot=plot).check(shared.files_of(loaded))
    sdp, description = _relax(loaded, options)
    if plot is not None:
        sdp.plot(plot)
    if as_json:
        terminal.print_json({**description, "text": sdp.explain(latex)})
    else:
        terminal.echo(sdp.explain(latex), end="")
