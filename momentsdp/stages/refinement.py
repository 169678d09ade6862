"""How much of a plan's cost is an artefact of the integrator."""

import math

import numpy as np

from momentsdp.arithmetic.exact import rounded
from momentsdp.arithmetic.kernel import Kernel
from momentsdp.model.statement import Statement
from momentsdp.resources import Clock
from momentsdp.stages.problem import Problem
from momentsdp.stages.replay import Trajectory

REFINEMENT = 16


def refined_cost(problem: Problem, plan: Trajectory, finer: Statement, clock: Clock) -> float:
    """The cost, as a minimum, of the same controls with more substeps, or NaN. Constraints are not tested."""
    step, names = (
        Kernel([*(state.next.expr for state in finer.states), finer.stage_cost.expr]),
        [one.name for one in finer.states],
    )
    states, costs = [np.float64(rounded(state.initial)[0]) for state in finer.states], []
    with np.errstate(all="ignore"):
        for stage, controls in enumerate(plan.controls.T):
            clock.check()
            inputs = problem.data(stage) | dict(zip(problem.names[problem.state_count :], controls, strict=True))
            *states, cost = step(inputs | dict(zip(names, states, strict=True)))
            costs.append(float(cost))
        (last,) = Kernel([finer.terminal_cost.expr])(
            problem.data(problem.horizon) | dict(zip(names, states, strict=True))
        )
    return problem.sign * math.fsum([*costs, float(last)]) if np.isfinite([*costs, float(last)]).all() else math.nan
