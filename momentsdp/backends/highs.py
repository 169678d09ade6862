"""HiGHS, through SciPy, for programs without semidefinite blocks."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from momentsdp.arrays import Floats
from momentsdp.backends.base import Limits, Solver
from momentsdp.conic.program import ConicProgram
from momentsdp.conic.solution import ConicSolution

OPTIMAL, INFEASIBLE, UNBOUNDED, UNDECIDED = 0, 2, 3, 4


class Highs(Solver):
    name = "highs"
    accepts = "LP"

    def refusal(self, program: ConicProgram) -> str | None:
        if len(program.blocks):
            return "it solves only linear programs, and this one has semidefinite blocks; try --form diagonal"
        return None

    def run(self, program: ConicProgram, limits: Limits) -> ConicSolution:
        answer, dual = _linprog(program, limits)
        if answer.status == OPTIMAL:
            return ConicSolution("solved", answer.x, dual, self.name)
        # SciPy passes on no rays, so each is found by a program of its own.
        if answer.status in (INFEASIBLE, UNDECIDED):
            elastic, dual = _linprog(_elastic(program), limits)
            if elastic.status == OPTIMAL and elastic.fun > 0 and dual is not None:
                return ConicSolution("infeasible", None, dual[: len(program.offset)], self.name)
        if answer.status in (UNBOUNDED, UNDECIDED, INFEASIBLE):
            ray, _ = _linprog(replace(program, offset=0 * program.offset), limits, reach=1.0)
            if ray.status == OPTIMAL and ray.fun < 0:
                return ConicSolution("unbounded", ray.x, None, self.name)
        return ConicSolution("failed", None, None, self.name, answer.message)


def _elastic(program: ConicProgram) -> ConicProgram:
    """Minimise the total violation. If that is positive, the dual proves infeasibility."""
    rows = len(program.offset)
    identity = sparse.eye_array(rows, format="csr")
    slacks = sparse.hstack([identity, -identity[:, : program.equalities]])
    count = slacks.shape[1]
    return replace(
        program,
        cost=np.concatenate([np.zeros(program.variables), np.ones(count)]),
        matrix=sparse.block_array([[program.matrix, slacks], [None, sparse.eye_array(count)]], format="csr"),
        offset=np.concatenate([program.offset, np.zeros(count)]),
        inequalities=program.inequalities + count,
    )


def _linprog(program: ConicProgram, limits: Limits, reach: float = np.inf) -> tuple[Any, Floats | None]:
    """Rows that say x_j >= 0 go in as bounds, which the simplex method handles far faster."""
    from scipy.optimize import linprog

    matrix, offset, equalities = program.matrix, program.offset, program.equalities
    single = np.flatnonzero((np.diff(matrix.indptr) == 1) & (offset == 0))
    single = single[(single >= equalities) & (matrix.data[matrix.indptr[single]] > 0)]
    bounded, first = np.unique(matrix.indices[matrix.indptr[single]], return_index=True)
    bound_rows = single[first]
    general = np.setdiff1d(np.arange(equalities, len(offset)), bound_rows, assume_unique=True)
    bounds = np.tile([-reach, reach], (program.variables, 1))
    bounds[bounded, 0] = 0
    options = {
        "primal_feasibility_tolerance": 1e-9,
        "dual_feasibility_tolerance": 1e-10,
        "presolve": False,
        "simplex_dual_edge_weight_strategy": "devex",
    }
    if math.isfinite(limits.seconds):
        options["time_limit"] = limits.seconds
    answer = linprog(
        program.cost,
        -matrix[general],
        offset[general],
        matrix[:equalities],
        -offset[:equalities],
        bounds,
        options=options,
    )
    if answer.status != OPTIMAL:
        return answer, None
    dual = np.zeros(len(offset))
    dual[:equalities] = answer.eqlin.marginals
    dual[general] = -answer.ineqlin.marginals
    dual[bound_rows] = answer.lower.marginals[bounded] / matrix.data[matrix.indptr[bound_rows]]
    return answer, dual
