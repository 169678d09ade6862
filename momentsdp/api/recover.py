"""From an outside solver's solution of an exported file to a plan and a bound."""

import math
import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from momentsdp.api.export_map import ExportMap, map_path, read_map
from momentsdp.api.integration import Integration
from momentsdp.api.results import Result
from momentsdp.api.solve import Listener, answer_of, finish, ledger_for
from momentsdp.conic.rewrite import Rewrite, inequality_form
from momentsdp.conic.solution import ConicSolution
from momentsdp.errors import FormatError, InputWarning
from momentsdp.formats.files import format_of, read_program
from momentsdp.formats.solutions import FOREIGN, read_solution
from momentsdp.frontend.python_model import source_of
from momentsdp.lowering.choice import lower
from momentsdp.lowering.stored import Record, StoredRelaxation
from momentsdp.options import Options
from momentsdp.proof.claims import Scope
from momentsdp.proof.ledger import Ledger
from momentsdp.proof.outcome import Solved, judge, judge_program
from momentsdp.resources import Clock, TimeUp
from momentsdp.status import Status
from momentsdp.textio.atomic import PathLike


def recover(
    file: PathLike,
    solution: PathLike,
    *,
    gap: float = 1e-6,
    time_limit: float | None = None,
    all_plans: bool = False,
    max_plans: int = 1000,
    progress: Listener | None = None,
    threads: int | None = None,
) -> Result:
    """What `solve` gives, starting from CSDP's, SDPA's or DSDP's solution of an exported file.

    Args:
        file: What `SDP.write` wrote, with its map beside it.
        solution: The outside solver's solution file.
        gap, time_limit, all_plans, max_plans, progress, threads: As for `solve`.

    Example:
        After `ms.relax(model).write("m.dat-s")` and `csdp m.dat-s m.sol`, call `ms.recover("m.dat-s", "m.sol")`.
    """
    options = Options(gap=gap, time_limit=time_limit, all_plans=all_plans, max_plans=max_plans, threads=threads)
    clock = Clock(time_limit)
    with clock.phase("read"):
        exported, stored = read_program(file), read_map(file)
        if not stored.describes(exported):
            raise FormatError(f"{map_path(file)} belongs to another export, or {file} was changed")
        # These solvers read only SDPA; a CBF or MAT file reached them through `convert`.
        solved = inequality_form(exported)
        answer = read_solution(solution, solved.program, exported.listed_blocks)
        if reason := answer.mismatch(solved.program):
            raise FormatError(f"{solution} is not a solution of {file}: {reason}, so {FOREIGN}")
    with clock.phase("compile"):
        integration = Integration(source_of(stored.model), stored.substeps, stored.integrator)
    if stored.staleness:
        warnings.warn(stored.staleness, InputWarning, stacklevel=2)

    def new_ledger(integration: Integration) -> Ledger:
        ledger = ledger_for(integration, options, clock, progress)
        if stored.staleness:
            ledger.note(stored.staleness)
        return ledger

    ledger = new_ledger(integration)
    with suppress(TimeUp), clock.phase("certify"):
        record = stored.record or _migrated(ledger, stored, file)
        ledger.given = _judged(ledger, stored, record, solved, answer.interpret(solved.program))
        ledger.given_scope = Scope(cutoff=math.inf if stored.cutoff is None else stored.cutoff)
    inputs = [Path(one).absolute() for one in (file, map_path(file), solution)]
    ledger, integration = finish(ledger, integration, new_ledger)
    result = answer_of(ledger, integration)
    return replace(result, _inputs=inputs, _source=source_of(stored.model))


def _migrated(ledger: Ledger, stored: ExportMap, file: PathLike) -> Record | None:
    """A map of version 1 does not say what the unknowns mean. Today's lowering does, if it gives the same file."""
    if stored.cutoff is None:
        relaxation = lower(ledger.problem, stored.options, ledger.clock)
        written = format_of(file).prepare(relaxation.program)
        if stored.describes(written.program):
            return Record.of(relaxation, written)
    ledger.note("This release lowers the model differently, so the file's value is reported, and it was solved afresh.")
    return None


def _judged(ledger: Ledger, stored: ExportMap, record: Record | None, solved: Rewrite, answer: ConicSolution) -> Solved:
    relaxation = StoredRelaxation(ledger.problem, solved, record, ledger.clock)
    relaxation.kind, relaxation.order, relaxation.form = (
        stored.options.relaxation,
        stored.options.order,
        stored.options.form,
    )
    outcome = judge(relaxation, answer)
    if outcome.status == Status.INACCURATE and outcome.value is None:
        outcome = replace(outcome, value=judge_program(solved.program, answer).value)
    return Solved(relaxation, outcome if relaxation.legend.measures else replace(outcome, x=None))
