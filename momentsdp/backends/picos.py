"""PICOS: the program as a `picos.Problem`, and the solvers that PICOS reaches."""

import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from momentsdp.arrays import Floats
from momentsdp.backends.base import Limits, Solver
from momentsdp.conic.cones import triangle_position
from momentsdp.conic.program import ConicProgram, pack_triangles
from momentsdp.conic.rewrite import full_rank_form
from momentsdp.conic.solution import Claim, ConicSolution
from momentsdp.resources import memory_budget

MOSEK_BACKENDS = ("mosek", "mskfsn")
SDP_SOLVERS = {
    "cvxopt": "comes with momentsdp",
    **dict.fromkeys(MOSEK_BACKENDS, "pip install mosek, and get a licence"),
    "qics": "pip install qics",
    "smcp": "pip install smcp",
}
# Asked for more than it can reach, CVXOPT breaks down and loses its best iterate.
TOLERANCES = (1e-9, 1e-7)
# Each is a dense factorisation, and PICOS repeats a run that does not converge.
MOST_ITERATIONS = 50
CLAIMS: dict[str, Claim] = {"feasible": "solved", "infeasible": "infeasible", "unbounded": "unbounded"}


def to_picos(program: ConicProgram) -> Any:
    """A problem in the stated sense over one vector variable, `x`."""
    import cvxopt
    import picos

    x = picos.RealVariable("x", program.variables)

    def affine(name: str, matrix: sparse.csr_array, offset: Floats, shape: tuple[int, int]) -> Any:
        """Straight from its coefficients: arithmetic on PICOS expressions is many times slower."""
        entries = matrix.tocoo()
        linear = cvxopt.spmatrix(entries.data, entries.row.astype(int), entries.col.astype(int), matrix.shape)
        return picos.expressions.AffineExpression(name, shape, {x: linear, (): cvxopt.matrix(offset)})

    def rows(name: str, chosen: Any, shape: tuple[int, int]) -> Any:
        return affine(name, program.matrix[chosen], program.offset[chosen], shape)

    problem = picos.Problem("moment relaxation", copyOptions=None)
    sign = -1.0 if program.maximize else 1.0
    objective = affine("cost", sparse.csr_array(sign * program.cost[None]), np.array([sign * program.constant]), (1, 1))
    problem.set_objective("max" if program.maximize else "min", objective)
    if program.equalities:
        problem.add_constraint(rows("equalities", slice(program.equalities), (program.equalities, 1)) == 0)
    if program.inequalities:
        chosen = slice(program.equalities, program.linear_rows)
        problem.add_constraint(rows("inequalities", chosen, (program.inequalities, 1)) >= 0)
    for number, (size, start) in enumerate(zip(program.blocks.tolist(), program.block_starts, strict=False)):
        square = start + triangle_position(*np.divmod(np.arange(size * size), size))
        problem.add_constraint(rows(f"M{number}", square, (size, size)) >> 0)
    return problem


def _has_mosek_licence() -> bool:
    import mosek

    try:
        with mosek.Env() as environment:
            environment.checkoutlicense(mosek.feature.pts)
    except mosek.Error:
        return False
    return True


class Picos(Solver):
    keeps_time = False

    def __init__(self, backend: str | None = None) -> None:
        self.backend = backend
        self.name = f"picos:{backend}" if backend else "picos"
        self.how_to_install = SDP_SOLVERS.get(backend or "cvxopt", "see the documentation of PICOS")

    def installed(self) -> bool:
        if self.backend in (None, "cvxopt"):
            return True
        import picos

        return self.backend in picos.available_solvers() and (
            self.backend not in MOSEK_BACKENDS or _has_mosek_licence()
        )

    def refusal(self, program: ConicProgram) -> str | None:
        needed = 16 * program.variables * (program.linear_rows + int((program.blocks**2).sum()))
        if self.backend in (None, "cvxopt") and needed > memory_budget():
            return f"CVXOPT's dense factorisation would need {needed / 2**30:,.0f} GiB; use --solver clarabel"
        return None

    def run(self, program: ConicProgram, limits: Limits) -> ConicSolution:
        rewrite = full_rank_form(replace(program, maximize=False))
        problem = to_picos(rewrite.program)
        # Left to itself, PICOS would pick an installed MOSEK even without a licence.
        backend = self.backend or "cvxopt"
        options = {
            "solver": backend,
            "primals": None,
            "apply_solution": False,
            "max_iterations": min(limits.iterations, MOST_ITERATIONS),
        }
        if math.isfinite(limits.seconds):
            options["timelimit"] = math.ceil(limits.seconds)
        answer, fault = None, ""
        for tolerance in TOLERANCES:
            accuracy = {"abs_ipm_opt_tol": tolerance / 10, "rel_ipm_opt_tol": tolerance}
            accuracy |= dict.fromkeys(["rel_prim_fsb_tol", "rel_dual_fsb_tol"], max(tolerance, 1e-8))
            try:
                with warnings.catch_warnings(action="ignore"):
                    answer = problem.solve(**options, **accuracy)
            except Exception as error:  # each back end has its own kinds: arithmetic, rank, licence
                fault = f"{type(error).__name__}: {error}"
            if answer is not None and answer.problemStatus in CLAIMS:
                break
        if answer is None:
            return ConicSolution("failed", None, None, f"picos:{backend}", fault)
        x = answer.primals.get(problem.get_variable("x"))
        solution = ConicSolution(
            CLAIMS.get(answer.problemStatus, "failed"),
            None if x is None else np.array(x, float).ravel(),
            _dual(rewrite.program, [answer.duals.get(constraint) for constraint in problem.constraints.values()]),
            f"picos:{backend}",
            answer.claimedStatus,
        )
        return rewrite.undo(solution)


def _dual(program: ConicProgram, duals: list[Any]) -> Floats | None:
    import cvxopt

    if any(dual is None for dual in duals):
        return None
    arrays = [np.array(cvxopt.matrix(dual)) for dual in duals]
    linear = len(arrays) - len(program.blocks)
    return np.concatenate([*(array.ravel() for array in arrays[:linear]), *map(pack_triangles, arrays[linear:])])
