"""The commands, and the one place where errors become messages and exit statuses."""

import io
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import click

import momentsdp as ms
from momentsdp.cli import options as shared
from momentsdp.cli import terminal
from momentsdp.cli.batch import batch
from momentsdp.examples import example_names, example_path
from momentsdp.options import Options
from momentsdp.reports.tables import size_summary
from momentsdp.textio.atomic import require_writable
from momentsdp.textio.text import printable

BAD_INPUT, NO_ANSWER = 2, 4


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(ms.__version__, prog_name="momentsdp")
def commands() -> None:
    """Dynamic programs with discrete decisions: a plan, and a bound that can be trusted.

    MODEL is a TOML file or the name of a bundled example. Try: momentsdp solve inventory-12

    Exit status: 0 an answer, 2 bad input, 3 infeasible or unbounded, 4 no answer.
    """


def _answer(run: Callable[..., "ms.Result"], as_json: bool, output: str | None, plot: str | None) -> int:
    if output is not None:
        require_writable(output)
    if plot is not None:
        from momentsdp.reports.figures import picture_format

        picture_format(plot)
    with terminal.progress_line() as progress:
        result = run(progress=progress)
    (terminal.print_json if as_json else terminal.print_solved)(result.to_dict())
    if output is not None and result.plan is not None:
        result.to_csv(output)
    if plot is not None:
        result.plot(plot)
    return terminal.EXIT_STATUS.get(result.status, 0)


@commands.command()
@shared.search_options
@shared.plan_options
@shared.model_options
def solve(
    model: str, settings: tuple[str, ...], as_json: bool, output: str | None, plot: str | None, **options: Any
) -> int:
    """Find the best plan, its cost and a bound."""
    loaded = shared.load_model(model, settings)
    return _answer(lambda progress: ms.solve(loaded, progress=progress, **options), as_json, output, plot)


@commands.command()
@click.argument("file")
@click.argument("solution")
@shared.search_options
@shared.plan_options
@shared.json_option
def recover(file: str, solution: str, as_json: bool, output: str | None, plot: str | None, **options: Any) -> int:
    """Get a plan from an outside solver's SOLUTION of an exported FILE."""
    return _answer(lambda progress: ms.recover(file, solution, progress=progress, **options), as_json, output, plot)


@commands.command()
@shared.model_options
@shared.time_option
def bound(model: str, settings: tuple[str, ...], as_json: bool, **options: Any) -> int:
    """Solve the relaxation alone."""
    from momentsdp.api.sdp import bound as solve_bound

    with terminal.progress_line():
        result = solve_bound(shared.load_model(model, settings), Options(**options))
    (terminal.print_json if as_json else terminal.print_bound)(result.to_dict())
    if as_json and result.status in ("inaccurate", "failed"):
        _complain("Warning", result.message)
    return terminal.EXIT_STATUS.get(result.status, 0)


def _relax(model: str, settings: tuple[str, ...], options: dict[str, Any]) -> tuple["ms.SDP", dict[str, Any]]:
    sdp = ms.relax(shared.load_model(model, settings), options["relaxation"], options["form"], options["order"])
    return sdp, {"kind": sdp.kind, "order": sdp.order, "form": sdp.form, "sizes": sdp.sizes}


@commands.command()
@click.option(
    "-o", "--output", required=True, metavar="FILE", help="FILE.dat-s, .cbf or .mat; .gz may follow the first two."
)
@shared.model_options
def export(model: str, output: str, settings: tuple[str, ...], as_json: bool, **options: Any) -> None:
    """Write the relaxation for an outside solver, with its map.

    CSDP, SDPA and DSDP read .dat-s. MOSEK does not: give it .cbf. SeDuMi reads .mat.
    """
    from momentsdp.api.export_map import map_path
    from momentsdp.formats.files import format_of

    format_of(output)
    require_writable(output)
    sdp, description = _relax(model, settings, options)
    sdp.write(output)
    files = {"file": output, "map": str(map_path(output))}
    if as_json:
        terminal.print_json(files | description)
    else:
        terminal.print_rows([*files.items(), *size_summary(sdp.sizes)])


@commands.command()
@click.option("--latex", is_flag=True, help="Print a LaTeX document.")
@click.option("--plot", metavar="FILE", help="Draw the SDP's block structure.")
@shared.model_options
def explain(
    model: str, latex: bool, plot: str | None, settings: tuple[str, ...], as_json: bool, **options: Any
) -> None:
    """Show the three steps for this model, and the sizes of the SDP."""
    sdp, description = _relax(model, settings, options)
    if plot is not None:
        sdp.plot(plot)
    if as_json:
        terminal.print_json({**description, "text": sdp.explain(latex)})
    else:
        click.echo(sdp.explain(latex), nl=False)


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
@click.argument("name", required=False)
@shared.json_option
def example(name: str | None, as_json: bool) -> None:
    """List the bundled models, or print one."""
    if name is not None:
        text = example_path(name).read_text("utf-8")
        terminal.print_json({"name": name, "text": text}) if as_json else click.echo(text, nl=False)
        return
    headlines = {one: example_path(one).read_text("utf-8").partition("\n")[0].lstrip("# ") for one in example_names()}
    terminal.print_json({"examples": headlines}) if as_json else terminal.print_rows(list(headlines.items()))


commands.add_command(batch)


def _complain(kind: str, message: object) -> None:
    click.echo(f"{kind}: {printable(str(message))}", err=True)


def run(arguments: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    try:
        with warnings.catch_warnings(action="default", category=ms.InputWarning):
            warnings.showwarning = lambda message, *_, **__: _complain("Warning", message)
            return commands.main(arguments, "momentsdp", standalone_mode=False) or 0
    except click.ClickException as error:
        error.show()
        return BAD_INPUT
    except ms.MomentSDPError as error:
        _complain("Error", error)
        return BAD_INPUT
    except (click.Abort, MemoryError) as error:
        _complain("Error", "out of memory" if isinstance(error, MemoryError) else "interrupted")
        return NO_ANSWER


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a Greek name must not crash an ASCII console
            stream.reconfigure(errors="backslashreplace")
    sys.exit(run())
