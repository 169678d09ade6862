import sys
import tempfile
from itertools import chain
from pathlib import Path

import click

from benchmarks import (
    ablation,
    baseline,
    certificates,
    chance,
    exports,
    kinds,
    search_speed,
    solvers,
    solving,
    sparse_suite,
    suites,
)
from benchmarks.collection import CONTROL, HARD, SPARSE, entries
from benchmarks.harness import ROOT, Harness, run_python
from benchmarks.report import write_report
from benchmarks.targets import targets, wrong_answers

SUITES = (
    "plans",
    "proofs",
    "sparse",
    "peers",
    "cliques",
    "accuracy",
    "scale",
    "rate",
    "proof",
    "start-up",
    "sweep",
    "baseline",
    "first-plans",
    "ablation",
    "exports",
    "relaxations",
    "solvers",
    "certificates",
    "chance",
    "hard-plans",
    "hard-proofs",
    "open",
    "specialists",
)
FILE, FOLDER = (
    click.Path(exists=True, dir_okay=is_folder, file_okay=not is_folder, resolve_path=True, path_type=Path)
    for is_folder in (False, True)
)
FIND_SOLVER = "import sys; from momentsdp.backends.registry import find_solver; find_solver(sys.argv[1])"
RESULTS = ROOT / "benchmarks" / "results"


class _Command(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Let --only take several names."""
        spread, is_listing = [], False
        for argument in args:
            if is_listing and not argument.startswith("-"):
                spread += ["--only", argument]
            elif not (is_listing := argument == "--only"):
                spread.append(argument)
        return super().parse_args(ctx, spread)


def _with_whole_path(solver: str) -> str:
    """Each measurement runs in the checkout's folder."""
    kind, _, path = solver.partition("=")
    return f"{kind}={Path(path).expanduser().absolute()}" if "/" in path else solver


def _require_solver(name: str) -> None:
    """In a process of its own, so that this one stays small."""
    found, log = run_python(["-c", FIND_SOLVER, name], 60)
    if found["status"] != "done":
        raise click.BadParameter(log.splitlines()[-1].partition(": ")[2], param_hint="--solvers")


@click.command(cls=_Command)
@click.argument("models", nargs=-1, type=FILE)
@click.option("--quick", is_flag=True, help="Small sizes: check the answers, not the speed.")
@click.option("--suite", "chosen", multiple=True, type=click.Choice(SUITES), help="Only this suite; may be repeated.")
@click.option("--only", multiple=True, metavar="NAME...", help="Only these models, in suites that have a list of them.")
@click.option(
    "--peer", "peers", multiple=True, type=click.Choice(list(solving.PEERS)), help="Only this one of `peers`."
)
@click.option(
    "--solvers", "named", metavar="A,B", help="For the suites `solvers` and `exports`; csdp=PATH will do in the first."
)
@click.option("--jobs", default=1, type=click.IntRange(1), help="Solves at once, in the suites with a list of models.")
@click.option("--time-limit", type=click.FloatRange(0, min_open=True), help="For each solve, in place of its suite's.")
@click.option("--kill-after", default=600.0, show_default=True, help="Seconds for any other measurement.")
@click.option("--baseline", "other", type=FOLDER, help="An older checkout, for `baseline` and `first-plans`.")
@click.option("--fresh", is_flag=True, help="Forget the earlier records in the output folder.")
@click.option("--include", multiple=True, type=FILE, help="Another run's records.jsonl, read before the folder's own.")
@click.option("--report", "only_report", is_flag=True, help="Measure nothing; rebuild the report from the records.")
@click.option("--output", type=click.Path(file_okay=False, path_type=Path), help="[default: benchmarks/results]")
def main(
    models: tuple[Path, ...],
    quick: bool,
    chosen: tuple[str, ...],
    only: tuple[str, ...],
    peers: tuple[str, ...],
    named: str | None,
    jobs: int,
    time_limit: float | None,
    kill_after: float,
    other: Path | None,
    fresh: bool,
    include: tuple[Path, ...],
    only_report: bool,
    output: Path | None,
) -> None:
    """Measure momentsdp beside its peers, on the built-in suites or on your own MODELS.

    The suite `solvers` compares SDP solvers instead, and its MODELS may be SDP files.

    Each measurement is added to records.jsonl as it ends, and replaces an earlier one of the same thing in the report.
    The exit status is 1 if any answer in the report is wrong. A missed speed target is only reported.
    """
    scope = suites.QUICK if quick else suites.Scope()
    for name in set(only) - {
        *entries(*CONTROL, *SPARSE, *HARD),
        *suites.KNOWN,
        *ablation.FILES,
        *chance.CASES,
        *kinds.OPEN,
    }:
        raise click.BadParameter(f"no suite has a model {name!r}", param_hint="--only")
    compared = [_with_whole_path(one.strip()) for one in (named or "").split(",") if one.strip()]
    for name in compared if "solvers" in chosen else ():
        _require_solver(name)
    if {"baseline", "first-plans"} & set(chosen) and not other:
        raise click.UsageError("the suites `baseline` and `first-plans` need --baseline FOLDER")
    if other and not (other / "momentsdp" / "examples").is_dir():
        raise click.BadParameter(f"{other} is no checkout of momentsdp", param_hint="--baseline")
    journal = (output or (RESULTS / "quick" if quick else RESULTS)) / "records.jsonl"
    journal.parent.mkdir(parents=True, exist_ok=True)
    if fresh or (quick and not output) or not journal.exists():
        journal.write_text("")
    harness, seconds = Harness(kill_after, journal, only, jobs), time_limit or scope.seconds
    for path in (*include, journal):
        harness.read(path)
    for model in () if "solvers" in chosen else models:
        suites.race(harness, model.stem, model, None, seconds or suites.PEER_SECONDS)
    with tempfile.TemporaryDirectory() as folder:
        runners = {
            "plans": lambda: solving.run(harness, "plans", seconds, scope.plan_cases),
            "proofs": lambda: solving.run(harness, "proofs", seconds, scope.published_cases),
            "sparse": lambda: solving.run(harness, "sparse", seconds, scope.sparse_cases),
            "peers": lambda: solving.run_peers(harness, peers, time_limit or scope.peer_seconds, scope.published_cases),
            "cliques": lambda: sparse_suite.run(harness, Path(folder), quick),
            "accuracy": lambda: suites.accuracy(harness, scope),
            "scale": lambda: suites.scale(harness, scope, Path(folder)),
            "proof": lambda: suites.proof(harness, scope, Path(folder), seconds),
            "rate": lambda: suites.scale_with_rate(harness, scope, Path(folder)),
            "sweep": lambda: search_speed.sweep(harness, scope, Path(folder)),
            "baseline": lambda: other and baseline.run(harness, scope, other),
            "first-plans": lambda: other and baseline.run_first_plans(harness, other),
            "ablation": lambda: ablation.run(harness, seconds, scope.ablation_cases),
            "exports": lambda: exports.run(harness, Path(folder), time_limit, scope.export_cases, compared),
            "relaxations": lambda: quick or exports.run_options(harness),
            "solvers": lambda: solvers.run(
                harness,
                models or solvers.MODELS[: 1 if quick else None],
                compared or solvers.SOLVERS[: 1 if quick else None],
                time_limit,
            ),
            "certificates": lambda: certificates.run(harness, Path(folder), time_limit, ["four-reservoirs"] * quick),
            "hard-plans": lambda: solving.run(harness, "hard-plans", seconds, ["tour-flags-20"] * quick),
            "hard-proofs": lambda: quick or solving.run(harness, "hard-proofs", seconds),
            "chance": lambda: quick or chance.run(harness, Path(folder), time_limit),
            "open": lambda: quick or kinds.run_open(harness),
            "specialists": lambda: quick or kinds.run_specialists(harness),
            "start-up": lambda: suites.start_up(harness, scope),
        }
        for suite in () if only_report else chosen or (() if models else SUITES):
            runners[suite]()
    groups = solving.targets(harness), sparse_suite.targets(harness), targets(harness, scope), exports.targets(harness)
    found = (
        []
        if quick
        else list(
            chain(
                *groups,
                search_speed.targets(harness, scope),
                baseline.targets(harness),
                certificates.targets(harness),
                kinds.targets(harness),
                chance.targets(harness),
            )
        )
    )
    summary = write_report(journal.parent, harness.records, found)
    faults = list(wrong_answers(harness.records))
    counts = f"{len(harness.records)} measurements ({len(harness.new_records)} new), {len(faults)} wrong"
    click.echo(
        "\n".join(
            [summary * bool(found), *solvers.tables(harness.new_records), *faults, f"{counts}; see {journal.parent}"]
        )
    )
    sys.exit(bool(faults))


main()
