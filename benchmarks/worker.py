"""One measurement, in a process of its own: `python -m benchmarks.worker TASK ARGUMENT...` prints its JSON."""

import json
import shutil
import sys
import time
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

import momentsdp as ms
from benchmarks.peers import moment_tools
from benchmarks.peers.common import NotApplicable, answer
from momentsdp.backends.base import Limits
from momentsdp.backends.registry import solve_program
from momentsdp.formats.files import format_of, read_program
from momentsdp.frontend.passes.pipeline import statement_of
from momentsdp.frontend.python_model import source_of
from momentsdp.methods.sweep.sweep import compile_sweep
from momentsdp.methods.sweep.sweep import sweep as forward_sweep
from momentsdp.problem.choices import finite_choices
from momentsdp.problem.problem import Problem
from momentsdp.problem.value_bounds import StageValueBound
from momentsdp.resources import Clock

Record = dict[str, Any]
REPEATS = 3
# A peer meets each stage's equations only to its own tolerance, and a replay adds those misses up.
PEER_TOLERANCE = 1e-4


def timed(action: Callable[[], Any], repeats: int = 1) -> tuple[Any, float]:
    """The result, and the least of the times."""
    least = float("inf")
    for _ in range(repeats):
        result = None
        began = time.perf_counter()
        result = action()
        least = min(least, time.perf_counter() - began)
    return result, least


def _demand(path: str) -> list[int]:
    return statement_of(source_of(ms.load(path))).series["d"].floats[:-1].astype(int).tolist()


def relax(path: str, order: str = "") -> Record:
    """Each repeat has a model of its own, so that none finds the work of the one before."""
    models, lower = [ms.load(path) for _ in range(REPEATS)], ms.relax
    sdp, seconds = timed(lambda: lower(models.pop(), order=int(order) if order else None), REPEATS)
    return {"seconds": {"total": seconds}, "sizes": sdp.sizes}


def bound(path: str, form: str, solver: str) -> Record:
    sdp = ms.relax(ms.load(path), form=form)
    try:
        ms.relax(ms.load("inventory-12"), form=form).solve(solver)  # imports are not the solver's time
        result = sdp.solve(solver)
    except ms.SolverError as error:
        raise NotApplicable(error) from None
    return answer(result.status, result.value, result.certified, 1) | {"seconds": result.seconds, "sizes": sdp.sizes}


def write(path: str, target: str) -> Record:
    """The writer alone, beside copying the file that it wrote."""
    sdp, file_format = ms.relax(ms.load(path)), format_of(target)
    program = file_format.prepare(sdp._program).program

    def write_file() -> None:
        with open(target, "wb") as stream:
            file_format.write(stream, program, [])

    def copy_file() -> None:
        with open(target, "rb") as source, open(f"{target}.copy", "wb") as copy:
            shutil.copyfileobj(source, copy, 1 << 20)

    seconds = {"total": timed(write_file, REPEATS)[1], "copy": timed(copy_file, REPEATS)[1]}
    entries = int(program.matrix.nnz + (program.offset != 0).sum())
    return {"seconds": seconds, "sizes": sdp.sizes, "entries": entries, "bytes": Path(target).stat().st_size}


def picos(path: str) -> Record:
    import_module("picos")
    sdp = ms.relax(ms.load(path))
    problem, build = timed(sdp.to_picos)
    solution, total = timed(lambda: problem.solve(solver="cvxopt"))
    seconds = {"build": build, "solver": solution.searchTime, "total": build + total}
    return {"status": solution.claimedStatus, "objective": problem.value, "seconds": seconds, "sizes": sdp.sizes}


def ncpol2sdpa(path: str, target: str) -> Record:
    import_module("ncpol2sdpa")
    demand = _demand(path)
    constant, seconds = timed(lambda: moment_tools.ncpol2sdpa_export(demand, Path(target)))
    program = read_program(target)
    x = solve_program(program, "clarabel", Limits()).x
    return {"objective": None if x is None else program.objective(x) + constant, "seconds": {"total": seconds}}


def ncpoleon(path: str, check: str) -> Record:
    """Only `get_relaxation` is timed. CVXOPT is slow on its output, so the value comes from a short run."""
    lower, arguments = (import_module("ncpoleon").get_relaxation, moment_tools.ncpoleon_arguments(_demand(path)))
    relaxation, seconds = timed(lambda: lower(**arguments), REPEATS)
    return {"objective": moment_tools.ncpoleon_value(relaxation) if check else None, "seconds": {"total": seconds}}


def sweep(path: str, threads: str) -> Record:
    """One complete sweep with nothing to prune by. It is compiled beforehand as the C loop is."""
    problem = Problem(statement_of(source_of(ms.load(path))))
    value_bound, choices = StageValueBound(np.zeros(problem.horizon + 1)), finite_choices(problem)
    compile_sweep(problem, value_bound)
    found, seconds = timed(
        lambda: forward_sweep(problem, value_bound, choices, 2**30, np.inf, Clock(), threads=int(threads)), 2 * REPEATS
    )
    moves = problem.most_choices * (1 + sum(len(origins) for origins, _ in found.trail[:-1]))
    return {"objective": found.bound, "seconds": {"total": seconds}, "moves": moves}


def peer(name: str, path: str, limit: str, gap: str) -> Record:
    """A peer that reports no time of its own is charged for building its formulation too. Its `plan` is replayed.

    One that has several `plans`, each with its time, is judged by the best that passes.
    """
    import_module("scipy.optimize")
    model, solver = ms.load(path), import_module(f"benchmarks.peers.{name}")
    problem = Problem(statement_of(source_of(model)))
    record, seconds = timed(lambda: solver.solve(problem, float(limit), float(gap)))

    def checked(plan: dict[str, list[float]]) -> Record:
        found = ms.check(model, plan, PEER_TOLERANCE).to_dict()
        return {"objective": found["objective"], "violations": found["violations"][:3]}

    if plan := record.pop("plan", None):
        record |= checked(plan)
    if tries := [(at, checked(plan)) for at, plan in record.pop("plans", ())]:
        passed = [(at, one) for at, one in tries if not one["violations"]]
        record |= min((one for _, one in passed), key=lambda one: problem.sign * one["objective"], default=tries[0][1])
        record["history"] = [[at, one["objective"], None] for at, one in passed]
    return {"seconds": {"total": seconds}, **record}


TASKS: dict[str, Callable[..., Record]] = {
    task.__name__: task for task in (relax, bound, write, picos, ncpol2sdpa, ncpoleon, sweep, peer)
}

if __name__ == "__main__":
    try:
        outcome = TASKS[sys.argv[1]](*sys.argv[2:])
    except NotApplicable as reason:
        outcome = {"status": "not applicable", "message": str(reason)}
    except ModuleNotFoundError as missing:
        outcome = {"status": "not installed", "message": str(missing.name)}
    print("\n" + json.dumps(outcome))
