"""SCIP: one binary per member of a finite set, so that a function of one finite variable is linear."""

import math
from typing import Any

import numpy as np
import sympy

from benchmarks.peers.common import NotApplicable, answer
from momentsdp.arithmetic.floats import evaluate
from momentsdp.language.functions import names_of
from momentsdp.model.statement import FiniteSets, Interval
from momentsdp.stages.problem import Problem


def solve(problem: Problem, seconds: float) -> dict[str, Any]:
    import pyscipopt as scip

    if any(state.angle for state in problem.states):
        raise NotApplicable("angle states")
    model = scip.Model()
    model.hideOutput()
    model.setParams({"limits/time": seconds, "limits/gap": 1e-6})

    def declare(variable: Any, stage: int) -> Any:
        domain = variable.domain
        if isinstance(domain, FiniteSets):
            picks = [model.addVar(vtype="B") for _ in domain.at(stage)]
            model.addCons(scip.quicksum(picks) == 1)
            return picks
        ends = (domain.lower[stage], domain.upper[stage]) if isinstance(domain, Interval) else (-math.pi, math.pi)
        return model.addVar(lb=ends[0] if np.isfinite(ends[0]) else None, ub=ends[1] if np.isfinite(ends[1]) else None)

    def translate(expr: sympy.Expr, stage: int, unknowns: dict[Any, Any]) -> Any:
        used = [one for one in unknowns if names_of(expr) & {name.name for name in one.symbols}]
        if not used:
            return float(evaluate(expr, problem.data(stage)))
        if len(used) == 1 and used[0].finite:
            members = dict(zip((name.name for name in used[0].symbols), used[0].domain.at(stage).T, strict=True))
            values = evaluate(expr, problem.data(stage) | members)
            return scip.quicksum(float(value) * pick for value, pick in zip(values, unknowns[used[0]], strict=True))
        if expr.is_Symbol:
            return unknowns[used[0]]
        if expr.is_Pow and expr.exp.is_Integer:
            return translate(expr.base, stage, unknowns) ** int(expr.exp)
        combine = {sympy.Add: sum, sympy.Mul: math.prod}.get(expr.func)
        if combine is None:
            raise NotApplicable(f"{expr.func.__name__} of several or continuous variables")
        return combine(translate(part, stage, unknowns) for part in expr.args)

    states = {state: declare(state, 0) for state in problem.states}
    for state in problem.states:
        model.addCons(translate(state.symbols[0], 0, states) == state.initial)
    costs = []
    for stage in range(problem.horizon + 1):
        terminal = stage == problem.horizon
        unknowns = states | {control: declare(control, stage) for control in (() if terminal else problem.controls)}
        cost, constraints = problem.cost_and_constraints(terminal)
        costs.append(model.addVar(lb=None))
        model.addCons(costs[-1] >= translate(cost.expr, stage, unknowns))
        for constraint in constraints:
            side = scip.Expr() + translate(constraint.expr, stage, unknowns)
            model.addCons(side == 0 if constraint.equality else side >= 0)
        states = {} if terminal else {state: declare(state, stage + 1) for state in problem.states}
        for state in states:
            model.addCons(translate(state.symbols[0], stage + 1, states) == translate(state.next.expr, stage, unknowns))
    model.setObjective(scip.quicksum(costs))
    model.optimize()
    status = {"optimal": "optimal", "gaplimit": "optimal", "infeasible": "infeasible"}.get(
        model.getStatus(), "no proof"
    )
    return answer(status, model.getPrimalbound(), model.getDualbound(), problem.sign)
