"""Bonmin's default branch and bound, through CasADi. Its bound holds only for convex models, so none is reported."""

import io
import re
import time
from contextlib import redirect_stdout, suppress
from typing import Any

import numpy as np

from benchmarks.peers.common import NotApplicable, answer
from benchmarks.peers.mixed_integer import MixedInteger
from benchmarks.peers.shooting import Shooting
from momentsdp.arithmetic.nodes import TESTS, walk
from momentsdp.passes.dwell import without_dwell_counters
from momentsdp.stages.problem import Problem

_FOUND = re.compile(r"Integer solution of (\S+) found.*\(([\d.]+) seconds\)")
NO_SOLUTION = 1e19
KINKS = ("abs", "min", "max", "sign", "floor", "lookup", *TESTS)


def _is_smooth(problem: Problem) -> bool:
    """Then Bonmin's users state the model as it is; kinks and jumps they rewrite with binaries."""
    plain = without_dwell_counters(problem.stated)
    formulas = [plain.stage_cost, plain.terminal_cost, *plain.constraints, *plain.terminal_constraints]
    real = {one.name for one in (*plain.states, *(control for control in plain.controls if not control.finite))}
    nodes = walk(one.expr for one in (*formulas, *(state.next for state in plain.states)))
    return all(node.op not in KINKS or real.isdisjoint(node.names) for node in nodes)


def solve(problem: Problem, seconds: float, gap: float) -> dict[str, Any]:
    sheet, linear, log = Shooting(), None, io.StringIO()
    with suppress(NotApplicable):
        linear = None if _is_smooth(problem) else MixedInteger(problem)
    cost = linear.write(sheet, sum)[1] if linear else sheet.write(problem)
    options = {"time_limit": seconds, "max_cpu_time": seconds, "allowable_fraction_gap": gap, "nlp_log_level": 0}
    solver, arguments = sheet.solver("bonmin", cost, options | {"print_level": 0, "sb": "yes"})
    began = time.perf_counter()
    try:
        with redirect_stdout(log):
            found = solver(**arguments)
    except RuntimeError as error:
        return answer("failed", None, None, 1) | {"message": str(error)[-200:]}
    record = {"seconds": {"total": time.perf_counter() - began}, "message": solver.stats()["return_status"]}
    point = np.array(found["x"]).ravel()
    if not (abs(float(found["f"])) < NO_SOLUTION and np.isfinite(point).all()):
        return answer("no proof", None, None, 1) | record
    record["history"] = [[float(at), problem.sign * float(value), None] for value, at in _FOUND.findall(log.getvalue())]
    record["plan"] = linear.plan(point) if linear else sheet.plan(point)
    return answer("no proof", float(found["f"]), None, problem.sign) | record
