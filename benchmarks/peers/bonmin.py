"""Bonmin's default branch and bound, through CasADi. Its bound holds only for convex models, so none is reported."""

import io
import re
import time
from contextlib import redirect_stdout
from typing import Any

import numpy as np

from benchmarks.peers.common import NotApplicable, answer
from benchmarks.peers.mixed_integer import MixedInteger
from benchmarks.peers.shooting import Shooting
from momentsdp.stages.problem import Problem

_FOUND = re.compile(r"Integer solution of (\S+) found.*\(([\d.]+) seconds\)")
NO_SOLUTION = 1e19


def solve(problem: Problem, seconds: float, gap: float) -> dict[str, Any]:
    sheet, linear, log = Shooting(), None, io.StringIO()
    try:
        linear = MixedInteger(problem)
        _, cost = linear.write(sheet, sum)
    except NotApplicable:
        cost = sheet.write(problem)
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
